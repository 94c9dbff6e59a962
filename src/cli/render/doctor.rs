//! `feedmesh doctor`.

use feedmesh::Finding;

pub fn findings(findings: &[Finding]) -> String {
    let lines = findings.iter().map(|finding| {
        format!(
            "{:4}  {}: {}",
            if finding.ok { "ok" } else { "FAIL" },
            finding.subject,
            finding.detail
        )
    });
    lines.collect::<Vec<_>>().join("\n")
}
