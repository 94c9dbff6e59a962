//! Tables, lists of fields, and the values in them.

use bytesize::ByteSize;

/// For results that are reported only with `--json`.
pub fn nothing<T>(_: &T) -> String {
    String::new()
}

pub fn paragraphs<const N: usize>(parts: [String; N]) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n\n")
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn joined(items: &[impl ToString]) -> Option<String> {
    (!items.is_empty())
        .then(|| items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
}

/// A line for each field that has a value.
pub fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, Option<String>)>) -> String {
    let lines = fields.into_iter().filter_map(|(name, value)| Some(format!("{name:9} {}", value?)));
    lines.collect::<Vec<_>>().join("\n")
}

/// Aligned columns. Without rows there is no heading either.
pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = std::iter::once(heading.map(String::from)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    if rows.len() == 1 {
        String::new()
    } else {
        rows.iter().map(line).collect::<Vec<_>>().join("\n")
    }
}
