//! `feedmesh verify`.

use feedmesh::Verified;

use super::layout::fields;

pub fn verified(verified: &Verified) -> String {
    let count = |count: u64, what: &str| (count > 0).then(|| format!("{count} {what}"));
    let blocks = verified
        .first_damaged_block
        .map(|first| format!("{} blocks, the first is {first}", verified.damaged_blocks));
    fields([
        ("verified", Some(format!("{} blocks", verified.verified_blocks))),
        ("damaged", blocks),
        ("damaged", count(verified.damaged_nodes, "tree nodes")),
        ("damaged", count(verified.damaged_signatures, "signatures")),
        ("fetched", count(verified.repaired_blocks, "blocks")),
        ("result", Some(if verified.intact { "intact" } else { "damaged" }.into())),
    ])
}
