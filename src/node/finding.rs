//! The two kinds of line that the doctor writes.

use std::fmt::Display;

use crate::report::Finding;
use crate::text::Escaped;

pub(super) fn fine(subject: impl Display, detail: impl Display) -> Finding {
    Finding { ok: true, subject: Escaped(subject).to_string(), detail: Escaped(detail).to_string() }
}

pub(super) fn fault(subject: impl Display, detail: impl Display) -> Finding {
    Finding { ok: false, ..fine(subject, detail) }
}
