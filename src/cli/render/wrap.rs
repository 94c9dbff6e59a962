//! Breaks long messages into lines.

/// The columns that reports are laid out for.
pub const WIDTH: usize = 80;

/// `label` and then `text`, whose later lines are indented as far as the label is wide.
///
/// Lines break between clauses where they can, so that `grep` finds a phrase whole. A word is
/// never broken, so that a path or a key can be copied.
pub fn wrap(label: &str, text: &str) -> String {
    let room = WIDTH.saturating_sub(width(label));
    let mut lines: Vec<String> = Vec::new();
    for clause in clauses(text) {
        let fits_a_line = width(clause) <= room;
        let pieces = if fits_a_line { vec![clause] } else { clause.split(' ').collect() };
        for piece in pieces {
            match lines.last_mut().filter(|line| width(line) + 1 + width(piece) <= room) {
                Some(line) => line.extend([" ", piece]),
                None => lines.push(piece.to_owned()),
            }
        }
    }
    format!("{label}{}", lines.join(&format!("\n{}", " ".repeat(width(label)))))
}

/// The columns that `text` takes on a terminal.
pub fn width(text: &str) -> usize {
    unicode_width::UnicodeWidthStr::width(text)
}

fn clauses(text: &str) -> Vec<&str> {
    let (mut clauses, mut start) = (Vec::new(), 0);
    for (space, _) in text.match_indices(' ') {
        if text[..space].ends_with([':', ';', ',', '.']) {
            clauses.push(&text[start..space]);
            start = space + 1;
        }
    }
    clauses.push(&text[start..]);
    clauses
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_keeps_its_words_and_fits() {
        let path = "/very".repeat(20);
        let text =
            format!("feed 日誌: {}is failing; cannot read {path}: no such file", "x ".repeat(50));
        let wrapped = wrap("FAIL  ", &text);
        assert!(wrapped.split_whitespace().skip(1).eq(text.split_whitespace()));
        assert!(
            wrapped.lines().all(|line| width(line) <= WIDTH || line.trim() == path.clone() + ":")
        );
        assert!(wrapped.ends_with("\n      no such file"), "{wrapped}");
    }
}
