//! Reports wrong usage without echoing a key that could read a feed.

use super::stderr;

/// A word with this many hex digits is taken for a key, or for most of one.
const LEAST_KEY_DIGITS: usize = 24;
const SHOWN_DIGITS: usize = 8;

/// Prints the help, the version or the error that `error` holds, and exits.
pub fn exit<T>(error: clap::Error) -> T {
    let text = error.to_string();
    let shortened = shorten_keys(&text);
    if !error.use_stderr() || shortened == text {
        error.exit();
    }
    stderr::say(&shortened);
    std::process::exit(error.exit_code())
}

fn shorten_keys(mut text: &str) -> String {
    let mut shortened = String::new();
    while let Some(start) = text.find(|c: char| c.is_ascii_hexdigit()) {
        let (word, rest) = text[start..].split_at(hex_word_length(&text[start..]));
        shortened += &text[..start];
        if shortened.ends_with("read=") {
            shortened.push('*');
        } else if word.bytes().filter(u8::is_ascii_hexdigit).count() >= LEAST_KEY_DIGITS {
            shortened.extend(word.chars().take(SHOWN_DIGITS).chain(['*']));
        } else {
            shortened += word;
        }
        text = rest;
    }
    shortened + text
}

/// The length of the hex digits that `text` starts with, with the typos among them. A typo is
/// any run of letters, or one other character that could not separate the parts of a link.
fn hex_word_length(text: &str) -> usize {
    let mut length = 0;
    for (at, c) in text.char_indices() {
        if c.is_ascii_hexdigit() {
            length = at + 1;
        } else if !c.is_alphanumeric() && (at > length || "'\":?@&=".contains(c)) {
            break;
        }
    }
    length
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_keys_are_shortened_whatever_their_typo() {
        let half = "1a2b3c4d".repeat(4);
        for typo in ["", "O", "xyz", "-", " ", "é"] {
            let text = format!("value 'feedmesh://{half}{typo}{half}?peer=a:0' for '<FEED>'");
            assert_eq!(shorten_keys(&text), "value 'feedmesh://1a2b3c4d*?peer=a:0' for '<FEED>'");
        }
        let text = format!("value 'feedmesh://{half}{half}?peer=a&read={half}O{half}' for");
        assert_eq!(shorten_keys(&text), "value 'feedmesh://1a2b3c4d*?peer=a&read=*' for");
        let plain = "invalid value '[2001:db8:85a3:8d3:1319:8a2e:370:7348]:0' for '--peer'";
        assert_eq!(shorten_keys(plain), plain);
    }
}
