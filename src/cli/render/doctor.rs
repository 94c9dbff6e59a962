//! `feedmesh doctor`.

use std::slice;

use feedmesh::Finding;

use super::causes::{Remark, by_cause, groups, summary};
use super::layout::lines;

/// Up to this many that are fine in the same way have a line each.
const MAX_FINE_LINES: usize = 5;

/// What is fine, and then what is not, so that the faults stay on the screen.
pub fn findings(findings: &[Finding]) -> String {
    let mut text = Vec::new();
    for group in groups(findings.iter().filter(|finding| finding.ok).map(remark)) {
        if group.len() > MAX_FINE_LINES {
            text.push(summary(&group));
        } else {
            text.extend(group.iter().map(|remark| summary(slice::from_ref(remark))));
        }
    }
    // A peer or a disk that fails is the cause of what follows for the feeds.
    let mut faults: Vec<_> = findings.iter().filter(|finding| !finding.ok).map(remark).collect();
    faults.sort_by_key(|fault| fault.noun == "feed");
    text.push(by_cause(faults));
    lines(text)
}

fn remark(finding: &Finding) -> Remark {
    let (noun, name) = finding.subject.split_once(' ').unwrap_or((&finding.subject, ""));
    let label = if finding.ok { "ok    " } else { "FAIL  " };
    Remark { label, noun: noun.into(), name: name.into(), text: finding.detail.clone() }
}
