//! Keeps what has arrived out of the home. A sender must choose neither its keys nor its config.

use std::path::{Path, PathBuf};

use crate::error::{Error, ErrorKind, Result};
use crate::handle::resolve;

/// Fails if to put `from` at `to` would change one of `private`, or make it.
pub(super) fn check_spared(from: &Path, to: &Path, private: &[PathBuf]) -> Result<()> {
    let to = resolve_parent(to)?;
    for home in private {
        let home = std::path::absolute(home)?;
        let is_inside = to.starts_with(resolve(&home)?);
        if is_inside || reaches(from, &to, &home)? {
            let message = format!(
                "{} would change the home {}, which has secret keys; name another directory",
                to.display(),
                home.display()
            );
            return Err(Error::new(ErrorKind::Refused, message));
        }
    }
    Ok(())
}

/// Whether `from` has an entry for `home` itself, or one that would replace a step on the way there.
fn reaches(from: &Path, to: &Path, home: &Path) -> Result<bool> {
    for way in [home, &resolve(home)?] {
        for step in way.ancestors() {
            let place = resolve_parent(step)?;
            let Ok(below) = place.strip_prefix(to) else { continue };
            let entry = from.components().chain(below.components()).collect::<PathBuf>();
            let Ok(sent) = entry.symlink_metadata() else { continue };
            if step == way || !sent.is_dir() || place.is_symlink() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// The last name stays as it is, also if that is a symlink.
fn resolve_parent(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path)?;
    Ok(match path.parent().zip(path.file_name()) {
        Some((parent, name)) => resolve(parent)?.join(name),
        None => resolve(&path)?,
    })
}
