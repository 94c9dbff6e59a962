//! Decodes text files as editors save them: UTF-8, or UTF-16 with or without a byte-order mark,
//! and with any line ends.

use encoding_rs::{DecoderResult, Encoding};

/// Enough to tell the encoding.
const FIRST_BYTES: usize = 3;

/// Turns a file's bytes, a piece at a time, into text whose lines end in `\n`.
#[derive(Default)]
pub(crate) struct TextDecoder {
    decoder: Option<encoding_rs::Decoder>,
    /// The start of the file, until there is enough of it.
    first_bytes: Vec<u8>,
    previous: Option<char>,
}

/// The bytes are not valid in the file's encoding.
#[derive(Debug)]
pub(crate) struct NotText;

impl TextDecoder {
    /// Adds to `text` all that can be decoded, also before a failure. An empty piece ends the file.
    pub fn push(&mut self, piece: &[u8], text: &mut String) -> Result<(), NotText> {
        let is_last = piece.is_empty();
        if self.decoder.is_some() {
            return self.decode(piece, is_last, text);
        }
        self.first_bytes.extend_from_slice(piece);
        if self.first_bytes.len() < FIRST_BYTES && !is_last {
            return Ok(());
        }
        let bytes = std::mem::take(&mut self.first_bytes);
        self.decode(&bytes, is_last, text)
    }

    fn decode(&mut self, bytes: &[u8], is_last: bool, text: &mut String) -> Result<(), NotText> {
        let decoder = self
            .decoder
            .get_or_insert_with(|| encoding_of(bytes).new_decoder_without_bom_handling());
        let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut decoded = String::with_capacity(room.ok_or(NotText)?);
        let (result, _) =
            decoder.decode_to_string_without_replacement(bytes, &mut decoded, is_last);
        self.add_lines(&decoded, text);
        if result == DecoderResult::InputEmpty { Ok(()) } else { Err(NotText) }
    }

    fn add_lines(&mut self, decoded: &str, text: &mut String) {
        for piece in decoded.split_inclusive(['\r', '\n']) {
            let previous = std::mem::replace(&mut self.previous, piece.chars().next_back());
            if (previous, piece) == (Some('\r'), "\n") {
                continue;
            }
            // Files that were joined may each have brought a byte-order mark.
            let starts_line = matches!(previous, None | Some('\r' | '\n'));
            let piece = if starts_line { piece.trim_start_matches('\u{feff}') } else { piece };
            match piece.strip_suffix('\r') {
                Some(line) => text.extend([line, "\n"]),
                None => text.push_str(piece),
            }
        }
    }
}

/// Decodes a whole file. The error is the number of the first line that is not text.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, usize> {
    let (mut decoder, mut text) = (TextDecoder::default(), String::new());
    for piece in bytes.chunks(1 << 20).chain([&[][..]]) {
        decoder.push(piece, &mut text).map_err(|NotText| line_at(&text, text.len()))?;
    }
    Ok(text)
}

/// The number of the line that holds byte `offset`, counted from 1.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

fn encoding_of(start: &[u8]) -> &'static Encoding {
    match (Encoding::for_bom(start), start) {
        (Some((marked, _)), _) => marked,
        (None, [1..=255, 0, ..]) => encoding_rs::UTF_16LE,
        (None, [0, 1..=255, ..]) => encoding_rs::UTF_16BE,
        (None, _) => encoding_rs::UTF_8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_the_line_that_is_not_text() {
        assert_eq!(decode(b"a\nb\xe9\n"), Err(2));
        assert_eq!(decode(b"a\rb\r\nc\xe9"), Err(3));
    }

    #[test]
    fn every_way_to_save_a_text_gives_the_same_however_it_is_cut() {
        let clean = "a\n\né 𝄞\nlast";
        for (mark, end) in
            [("", "\n"), ("", "\r"), ("\u{feff}", "\r\n"), ("\u{feff}", "\r\u{feff}")]
        {
            let saved = format!("{mark}{}", clean.replace('\n', end));
            let utf16 = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect();
            for bytes in
                [saved.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                for size in 1..=bytes.len() {
                    let (mut decoder, mut text) = (TextDecoder::default(), String::new());
                    for piece in bytes.chunks(size).chain([&[][..]]) {
                        decoder.push(piece, &mut text).unwrap();
                    }
                    assert_eq!(text, clean, "{bytes:?} in pieces of {size}");
                }
            }
        }
    }
}
