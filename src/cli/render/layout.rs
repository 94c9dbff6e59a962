//! Tables, lists of fields, and the values in them.

use bytesize::ByteSize;
use feedmesh::Key;

use super::wrap::{WIDTH, width};

const GAP: &str = "  ";

/// For results that are reported only with `--json`.
pub fn nothing<T>(_: &T) -> String {
    String::new()
}

pub fn paragraphs(parts: impl IntoIterator<Item = String>) -> String {
    join_filled(parts, "\n\n")
}

pub fn lines(parts: impl IntoIterator<Item = String>) -> String {
    join_filled(parts, "\n")
}

fn join_filled(parts: impl IntoIterator<Item = String>, separator: &str) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(separator)
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

/// A feed as the log names it.
pub fn feed_label(name: Option<&str>, key: Key) -> String {
    name.map_or_else(|| format!("{key:.8}"), String::from)
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn joined(items: &[impl ToString]) -> Option<String> {
    (!items.is_empty())
        .then(|| items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
}

/// A line for each field that has a value. Scripts read these, so they are not wrapped.
pub fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, Option<String>)>) -> String {
    lines(fields.into_iter().filter_map(|(name, value)| Some(format!("{name:9} {}", value?))))
}

/// Aligned columns. Without rows there is no heading either.
///
/// A few long cells do not widen the whole table past [`WIDTH`]: they push only their own rows.
pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = std::iter::once(heading.map(String::from)).chain(rows).collect();
    if rows.len() == 1 {
        return String::new();
    }
    let widths = column_widths(&rows);
    lines(rows.iter().map(|row| {
        let (mut line, mut column_start) = (String::new(), 0);
        for (cell, column_width) in row.iter().zip(widths) {
            line += &" ".repeat(usize::saturating_sub(column_start, width(&line)));
            line.extend([cell, GAP]);
            column_start += column_width + GAP.len();
        }
        line.trim_end().to_owned()
    }))
}

fn column_widths<const N: usize>(rows: &[[String; N]]) -> [usize; N] {
    let longest = |column: usize, limit: usize| {
        let cells = rows.iter().map(|row| width(&row[column]));
        cells.filter(|&cell| cell <= limit).max().unwrap_or(0)
    };
    let mut widths: [usize; N] = std::array::from_fn(|column| longest(column, usize::MAX));
    let excess = (widths.iter().sum::<usize>() + GAP.len() * (N - 1)).saturating_sub(WIDTH);
    if let Some(widest) = (0..N).max_by_key(|&column| widths[column]) {
        widths[widest] = longest(widest, widths[widest].saturating_sub(excess));
    }
    widths
}
