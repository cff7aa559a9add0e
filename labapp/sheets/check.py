"""The findings of a check."""

from labapp.sheets.common import completed
from labapp.sheets.model import Figure, Sheet
from procedures.checking import Finding
from procedures.formats.result_files import StoredResult
from procedures.formats.typed_values import typed


def _verdict(finding: Finding, is_complete: bool) -> str:
    if not finding.ok:
        return f"FAILED: {finding.message}"
    if finding.address is None:
        return "set by hand, so not checked"
    if is_complete:
        return "ok"
    return "answers; not fully tried" if finding.identity else "not tried"


def check_sheet(stored: StoredResult) -> Sheet:
    findings: list[Finding] = typed(list[Finding], stored.result.get("findings", []))
    is_complete = stored.result.get("complete") is True
    failed = [each for each in findings if not each.ok]
    wired = [each for each in findings if each.address is not None]
    has_passed = is_complete and not failed and stored.result.get("status") != "failed"
    if has_passed:
        verdict = Figure("Check", "passed", True)
    elif failed or stored.result.get("status") == "failed":
        verdict = Figure("Check", "failed", False, ", ".join(each.name for each in failed))
    else:
        verdict = Figure("Check", "unfinished")
    answering = f"{sum(bool(each.identity) for each in wired)} of {len(wired)}"
    table = [("Instrument", "Model", "Address", "Identity", "Finding")] + [
        (
            each.name,
            each.model,
            each.address or "",
            each.identity or "",
            _verdict(each, is_complete),
        )
        for each in findings
    ]
    sheet = Sheet(
        "Check",
        figures=[verdict, *[Figure("Instruments that answer", answering)] * bool(wired)],
        rows=[(each.name, _verdict(each, is_complete)) for each in findings],
        warnings=[f"{each.name}: {each.message}" for each in failed],
        tables={"Instruments": table},
    )
    return completed(sheet, stored)
