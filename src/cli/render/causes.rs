//! Gathers the feeds or peers of which the same is said, so that it is said once.

use std::collections::HashMap;

use super::wrap::{width, wrap};

/// A group names this many of its members.
const MAX_NAMES: usize = 12;

/// What is said of one feed or peer.
pub struct Remark {
    /// What the line starts with.
    pub label: &'static str,
    /// `feed`, `peer` or the like.
    pub noun: String,
    /// Empty for something that there is only one of.
    pub name: String,
    pub text: String,
}

/// The remarks that differ only in names, paths and counts, in the order of their first members.
pub fn groups(remarks: impl IntoIterator<Item = Remark>) -> Vec<Vec<Remark>> {
    let (mut groups, mut places) = (Vec::<Vec<_>>::new(), HashMap::new());
    for remark in remarks {
        let kind = (remark.label, remark.noun.clone(), remark.cause());
        let place = *places.entry(kind).or_insert(groups.len());
        match groups.get_mut(place) {
            Some(group) => group.push(remark),
            None => groups.push(vec![remark]),
        }
    }
    groups
}

/// Each cause once, with the names of those that it hits.
pub fn by_cause(remarks: impl IntoIterator<Item = Remark>) -> String {
    let paragraphs: Vec<_> = groups(remarks).iter().map(|group| with_names(group)).collect();
    paragraphs.join("\n")
}

/// What is said of a group, and how many it has.
pub fn summary(group: &[Remark]) -> String {
    let [first, others @ ..] = group else { return String::new() };
    let Remark { label, noun, name, text } = first;
    let subject = if others.is_empty() {
        format!("{noun} {name}")
    } else if others.iter().all(|other| other.text == *text) {
        format!("{} {}", group.len(), plural(noun))
    } else {
        format!("{} {}, such as {name}", group.len(), plural(noun))
    };
    wrap(label, &format!("{}: {text}", subject.trim_end()))
}

/// Like [`summary`], with the first members below it.
pub fn with_names(group: &[Remark]) -> String {
    let [first, _, ..] = group else { return summary(group) };
    let names: Vec<_> = group.iter().take(MAX_NAMES).map(|remark| remark.name.as_str()).collect();
    let mut names = names.join(", ");
    if group.len() > MAX_NAMES {
        names += &format!(", and {} more", group.len() - MAX_NAMES);
    }
    let indent = " ".repeat(width(first.label) + 2);
    format!("{}\n{}", summary(group), wrap(&indent, &names))
}

impl Remark {
    /// The words of the text, without those that are its subject's own. An address stays, since
    /// two peers that are down are two causes.
    fn cause(&self) -> Vec<String> {
        let words = self.text.split(' ').map(|word| word.trim_end_matches([':', ';', ',', '.']));
        let is_count =
            |word: &str| word.starts_with(|c: char| c.is_ascii_digit()) && !word.contains(':');
        let is_own = |word: &str| word == self.name || word.contains('/') || is_count(word);
        words.filter(|word| !is_own(word)).map(String::from).collect()
    }
}

fn plural(noun: &str) -> String {
    noun.strip_suffix('y').map_or_else(|| format!("{noun}s"), |stem| format!("{stem}ies"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_cause_is_gathered() {
        let remarks = [
            ("a", "cannot read /srv/a: permission denied"),
            ("b", "10.0.0.1:7 lacks it"),
            ("c", "cannot read /srv/c: permission denied"),
            ("d", "10.0.0.2:7 lacks it"),
            ("e", "cannot read /srv/e: not found"),
            ("f", "10.0.0.1:7 lacks it"),
        ];
        let remarks = remarks.map(|(name, text)| Remark {
            label: "! ",
            noun: "feed".into(),
            name: name.into(),
            text: text.into(),
        });
        let expected = [
            "! 2 feeds, such as a: cannot read /srv/a: permission denied",
            "    a, c",
            "! 2 feeds: 10.0.0.1:7 lacks it",
            "    b, f",
            "! feed d: 10.0.0.2:7 lacks it",
            "! feed e: cannot read /srv/e: not found",
        ];
        assert_eq!(by_cause(remarks), expected.join("\n"));
    }
}
