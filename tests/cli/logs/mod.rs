//! Shipping, keeping and reading logs.

mod absences;
mod piping;
mod reading;
mod retention;
mod shipping;
mod wire;

use std::ops::Range;

/// Lines of 80 bytes that each begin with their number.
pub fn numbered(lines: Range<u64>) -> String {
    lines.map(|number| format!("{number:<79}\n")).collect()
}
