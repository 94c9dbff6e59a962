//! Imports run one way: down through the layers, and in no circle among files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::visit::{self, Visit};

/// From the top. A module may import from its own row and from those below it.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["control", "http"],
    &["parcel"],
    &["node"],
    &["jobs"],
    &["handle"],
    &["swarm"],
    &["home"],
    &["net", "report"],
    &["replication"],
    &["tail", "trees"],
    &["feed"],
    &["storage"],
    &["merkle"],
    &["config", "error", "keys", "names", "proto", "runs", "tasks", "text"],
];

/// A path from the root of the crate.
type Name = Vec<String>;

/// What one file says, without its tests.
#[derive(Default)]
struct Module {
    name: Name,
    /// For each name that a `use` brings in, where it comes from.
    imports: BTreeMap<String, Name>,
    /// Every path into the crate, in a `use` or elsewhere.
    mentions: BTreeSet<Name>,
}

impl Module {
    /// `None` for a path into another crate.
    fn absolute(&self, path: &[String], children: &[String]) -> Option<Name> {
        let supers = path.iter().take_while(|segment| *segment == "super").count();
        match path.first()?.as_str() {
            "crate" => Some(path[1..].to_vec()),
            "self" => Some([&self.name, &path[1..]].concat()),
            "super" => Some([&self.name[..self.name.len() - supers], &path[supers..]].concat()),
            _ if children.contains(&path[0]) => Some([&self.name, path].concat()),
            _ => None,
        }
    }
}

struct Reader {
    module: Module,
    children: Vec<String>,
}

impl Reader {
    fn import(&mut self, mut path: Name, tree: &syn::UseTree) {
        let (last, alias) = match tree {
            syn::UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree);
            }
            syn::UseTree::Group(group) => {
                return group.items.iter().for_each(|item| self.import(path.clone(), item));
            }
            syn::UseTree::Name(name) => (name.ident.to_string(), None),
            syn::UseTree::Rename(name) => (name.ident.to_string(), Some(name.rename.to_string())),
            syn::UseTree::Glob(_) => ("self".into(), None),
        };
        path.extend((last != "self").then_some(last));
        if let Some(source) = self.module.absolute(&path, &self.children) {
            self.module.imports.insert(alias.unwrap_or(path.pop().unwrap()), source.clone());
            self.module.mentions.insert(source);
        }
    }
}

impl Visit<'_> for Reader {
    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if item.ident != "tests" {
            self.children.push(item.ident.to_string());
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(Vec::new(), &item.tree);
    }

    fn visit_vis_restricted(&mut self, _: &syn::VisRestricted) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let segments: Name =
            path.segments.iter().map(|segment| segment.ident.to_string()).collect();
        if segments.len() > 1 {
            self.module.mentions.extend(self.module.absolute(&segments, &self.children));
        }
        visit::visit_path(self, path);
    }
}

fn read_modules(folder: &Path, parent: &[String], modules: &mut BTreeMap<Name, Module>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let name = match stem {
            "tests" | "fuzz" | "lib" | "main" => continue,
            "mod" => parent.to_vec(),
            _ => [parent, &[stem.to_owned()]].concat(),
        };
        if path.is_dir() {
            read_modules(&path, &name, modules);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let module = Module { name: name.clone(), ..Module::default() };
            let mut reader = Reader { module, children: Vec::new() };
            reader.visit_file(&syn::parse_file(&fs::read_to_string(&path).unwrap()).unwrap());
            modules.insert(name, reader.module);
        }
    }
}

/// The module that defines what `path` names, however often that is re-exported.
fn definer(modules: &BTreeMap<Name, Module>, path: &[String]) -> Name {
    let known = (1..=path.len()).rev().find(|&length| modules.contains_key(&path[..length]));
    let (module, rest) = path.split_at(known.unwrap_or_else(|| panic!("no module for {path:?}")));
    match rest.first().and_then(|item| modules[module].imports.get(item)) {
        Some(source) => definer(modules, source),
        None => module.to_vec(),
    }
}

/// For each module, the others that it uses.
fn imports() -> BTreeMap<Name, BTreeSet<Name>> {
    let mut modules = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut modules);
    let used = |module: &Module| {
        let definers = module.mentions.iter().map(|path| definer(&modules, path));
        definers.filter(|definer| *definer != module.name).collect()
    };
    modules.values().map(|module| (module.name.clone(), used(module))).collect()
}

#[test]
fn a_module_imports_only_from_its_own_layer_and_from_those_below() {
    let layer = |name: &Name| {
        let row = LAYERS.iter().position(|row| row.contains(&name[0].as_str()));
        row.unwrap_or_else(|| panic!("{} is in no layer", name[0]))
    };
    for (module, used) in imports() {
        let above: Vec<_> = used.iter().filter(|other| layer(other) < layer(&module)).collect();
        assert!(above.is_empty(), "{module:?} imports from {above:?}");
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    // Whatever is left once nothing more can be peeled off both ends lies on a circle.
    let mut left = imports();
    loop {
        let is_used = |name: &Name| left.values().any(|used| used.contains(name));
        let is_an_end = |(name, used): &(&Name, &BTreeSet<Name>)| {
            !is_used(name) || !used.iter().any(|other| left.contains_key(other))
        };
        let Some(end) = left.iter().find(is_an_end).map(|(name, _)| name.clone()) else { break };
        left.remove(&end);
    }
    let circle: Vec<_> = left.keys().map(|name| name.join("::")).collect();
    assert!(circle.is_empty(), "these import each other: {circle:?}");
}
