from ._checklist import check_rack as check_rack
from ._verdict import Verdict as Verdict
