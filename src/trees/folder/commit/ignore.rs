//! What `.feedmeshignore` files leave out.
//!
//! Each file is read in two ways: as git reads it, and as a list of globs with `{a,b}`. A path is
//! left out if either way says so.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use gix_glob::pattern::Case;
use gix_glob::{Pattern, wildmatch};
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::text;
use crate::trees::folder::local::{STAGING, is_getting};
use crate::trees::folder::scope;

pub(super) const IGNORE_FILE: &[u8] = b".feedmeshignore";

/// One text of an ignore file.
pub(super) struct RuleFile {
    pub text: Vec<u8>,
    git: Vec<Pattern>,
    globs: Gitignore,
}

/// The rules of a directory, and of those above it.
#[derive(Clone, Default)]
pub(super) struct Rules(Option<Arc<Level>>);

struct Level {
    outer: Rules,
    /// Where, in a path below the directory, the part begins that its rules are about.
    relative_from: usize,
    /// The texts that the directory's file has had lately. The last is the current one.
    files: Vec<Arc<RuleFile>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Published,
    Ignored,
    /// Only by rules that have just been taken out, and may be about to come back.
    IgnoredLately,
}

#[derive(Clone, Copy)]
enum Dialect {
    Git,
    Globs,
}

impl RuleFile {
    /// A rule that one of the two ways cannot understand counts only in the other.
    pub fn parse(text: Vec<u8>) -> Result<Self, String> {
        let lines: Vec<Vec<u8>> = match text::decode(&text) {
            // A carriage return in brackets ends no line: `Icon[\r]` matches a file that macOS makes.
            Ok(decoded) => decoded.replace("[\n]", "[\r]").lines().map(Into::into).collect(),
            Err(line) if text.contains(&0) => {
                return Err(format!("line {line} is not UTF-8 or UTF-16 text"));
            }
            // Names are bytes, and so git lets rules be.
            Err(_) => {
                let bytes = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
                bytes.split(|byte| b"\r\n".contains(byte)).flat_map(readings).collect()
            }
        };
        let mut globs = GitignoreBuilder::new("/");
        for line in lines.iter().filter_map(|line| str::from_utf8(line).ok()) {
            _ = globs.add_line(None, line);
        }
        let rules = lines.iter().filter(|line| !line.starts_with(b"#"));
        let git = rules.filter_map(|line| Pattern::from_bytes(without_trailing_spaces(line)));
        Ok(Self {
            git: git.collect(),
            globs: globs.build().map_err(|error| error.to_string())?,
            text,
        })
    }

    /// Whether the last rule for `path` ignores it, if there is one.
    fn ignores(&self, dialect: Dialect, path: &[u8], is_directory: bool) -> Option<bool> {
        match dialect {
            Dialect::Git => {
                let name_from = memchr::memrchr(b'/', path).map(|slash| slash + 1);
                let (case, mode) = (Case::Sensitive, wildmatch::Mode::NO_MATCH_SLASH_LITERAL);
                let matches = |rule: &&Pattern| {
                    let is_directory = Some(is_directory);
                    rule.matches_repo_relative_path(
                        path.into(),
                        name_from,
                        is_directory,
                        case,
                        mode,
                    )
                };
                self.git.iter().rfind(matches).map(|rule| !rule.is_negative())
            }
            Dialect::Globs => {
                let rule =
                    self.globs.matched(Path::new("/").join(OsStr::from_bytes(path)), is_directory);
                (!rule.is_none()).then(|| rule.is_ignore())
            }
        }
    }
}

impl Rules {
    /// These rules, with those of the `directory` below them.
    pub fn with(&self, directory: &[u8], files: Vec<Arc<RuleFile>>) -> Self {
        let relative_from = if directory.is_empty() { 0 } else { directory.len() + 1 };
        Self(Some(Level { outer: self.clone(), relative_from, files }.into()))
    }

    pub fn verdict(&self, path: &[u8], is_directory: bool) -> Verdict {
        let by_last = |texts: usize| {
            let ignores = |dialect| self.ignores(dialect, texts, path, is_directory);
            ignores(Dialect::Git) || ignores(Dialect::Globs)
        };
        let name = scope::split(path).1;
        if name == STAGING || is_getting(name) || by_last(1) {
            Verdict::Ignored
        } else if self.levels().any(|level| level.files.len() > 1) && by_last(usize::MAX) {
            Verdict::IgnoredLately
        } else {
            Verdict::Published
        }
    }

    /// Going by the last `texts` of each file. The innermost file with a rule for the path decides,
    /// and takes it back in only if all its texts do.
    fn ignores(&self, dialect: Dialect, texts: usize, path: &[u8], is_directory: bool) -> bool {
        for level in self.levels() {
            let mut is_taken_back = true;
            for file in level.files.iter().rev().take(texts) {
                match file.ignores(dialect, &path[level.relative_from..], is_directory) {
                    Some(true) => return true,
                    Some(false) => {}
                    None => is_taken_back = false,
                }
            }
            if is_taken_back {
                return false;
            }
        }
        false
    }

    fn levels(&self) -> impl Iterator<Item = &Level> {
        std::iter::successors(self.0.as_deref(), |level| level.outer.0.as_deref())
    }
}

/// A rule that is not UTF-8 may also be an editor's spelling of a name that is.
fn readings(line: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let is_in_doubt = str::from_utf8(line).is_err() && !line.starts_with(b"!");
    let western = is_in_doubt.then(|| encoding_rs::WINDOWS_1252.decode(line).0.as_bytes().to_vec());
    western.into_iter().chain([line.to_vec()])
}

/// A space behind a backslash stays.
fn without_trailing_spaces(line: &[u8]) -> &[u8] {
    let end = line.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1);
    let backslashes = line[..end].iter().rev().take_while(|&&byte| byte == b'\\').count();
    &line[..line.len().min(end + backslashes % 2)]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(texts: &[&[u8]]) -> Rules {
        let files = texts.iter().map(|text| RuleFile::parse(text.to_vec()).unwrap().into());
        Rules::default().with(b"", files.collect())
    }

    #[test]
    fn ignores_what_git_does_and_what_braces_mean() {
        for (rule, path) in [
            (&b"key[[:digit:]]"[..], &b"a/key1"[..]),
            (b"{{name}}.env", b"{{name}}.env"),
            (b"*.{js,css}", b"app.js"),
            (b"a{b", b"a{b"),
            (b"[\\]]x", b"]x"),
            (b"x\\  ", b"x "),
            (b"tab\t", b"tab\t"),
            (b"caf\xe9\r\nother", b"caf\xe9"),
            (b"caf\xe9", "café".as_bytes()),
            (b"[z-a]\nbuild\\\nlast", b"last"),
        ] {
            assert_eq!(rules(&[rule]).verdict(path, false), Verdict::Ignored, "{rule:?}");
            assert_eq!(rules(&[rule]).verdict(b"kept", false), Verdict::Published, "{rule:?}");
        }
    }

    #[test]
    fn a_rule_that_was_just_taken_out_still_counts() {
        let rules = rules(&[b"*.env", b"", b"!a.env\n*.tmp"]);
        let verdicts = [&b"a.env"[..], b"a.tmp", b"a"].map(|path| rules.verdict(path, false));
        assert_eq!(verdicts, [Verdict::IgnoredLately, Verdict::Ignored, Verdict::Published]);
    }
}
