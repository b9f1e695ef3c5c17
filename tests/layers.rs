//! No two modules import each other, and the imports of `cache/src` point down its layers.
//!
//! An import is a `use` or a path written in the code. It counts against the file that defines
//! the item, whatever re-exports lie between. A folder imports all that its files import.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree, Visibility};

/// Lowest first. The modules of one layer may not import each other.
const LAYERS: &[&[&str]] = &[
    &["types"],
    &["options", "stats", "sys", "threads"],
    &["journal", "origin"],
    &["data"],
    &["names"],
    &["pending", "resolver"],
    &["fetch", "writeback"],
    &["files", "maintenance"],
    &["engine"],
];

/// These hold state under locks, so they must never wait for the origin.
const APART_FROM_ORIGIN: &[&str] = &["data", "names", "pending"];

/// More re-exports in a row than this are a loop.
const MOST_HOPS: usize = 12;

/// The segments of a path.
type Name = Vec<String>;

#[derive(Default)]
struct Module {
    /// The module whose file holds this one: itself, unless it is written inline.
    file: Name,
    defined: BTreeSet<String>,
    aliases: BTreeMap<String, Name>,
    globs: Vec<Name>,
    mentions: BTreeSet<Name>,
    re_exports: BTreeSet<Name>,
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        let is_test = |list: &syn::MetaList| list.tokens.to_string() == "test";
        attribute.path().is_ident("cfg") && attribute.meta.require_list().is_ok_and(is_test)
    })
}

fn joined(head: &[String], tail: &[String]) -> Name {
    [head, tail].concat()
}

impl Module {
    fn add_use(&mut self, tree: &UseTree, prefix: &[String], is_public: bool) {
        let extended = |last: &syn::Ident| match last.to_string() {
            last if last == "self" && !prefix.is_empty() => prefix.to_vec(),
            last => joined(prefix, &[last]),
        };
        let (path, alias) = match tree {
            UseTree::Path(path) => {
                return self.add_use(&path.tree, &extended(&path.ident), is_public);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(tree, prefix, is_public));
            }
            UseTree::Name(name) => (extended(&name.ident), extended(&name.ident).pop()),
            UseTree::Rename(name) => (extended(&name.ident), Some(name.rename.to_string())),
            UseTree::Glob(_) => (prefix.to_vec(), None),
        };
        match alias {
            Some(alias) => drop(self.aliases.insert(alias, path.clone())),
            None => self.globs.push(path.clone()),
        }
        if is_public { &mut self.re_exports } else { &mut self.mentions }.insert(path);
    }

    fn add_path(&mut self, mut path: Name) {
        // A lone word may be a variable that is named like a module.
        if path.len() == 1 {
            path.insert(0, "*".into());
        }
        self.mentions.insert(path);
    }

    /// Finds the paths in a macro's arguments, which syn leaves unparsed.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Name::new(), 0);
        for token in tokens {
            if matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':') {
                colons += 1;
                continue;
            }
            if std::mem::take(&mut colons) != 2 || !matches!(token, TokenTree::Ident(_)) {
                self.add_path(std::mem::take(&mut path));
            }
            match token {
                TokenTree::Ident(word) => path.push(word.to_string()),
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                _ => {}
            }
        }
        self.add_path(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(item) => (&item.attrs, Some(&item.ident)),
            Item::Enum(item) => (&item.attrs, Some(&item.ident)),
            Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
            Item::Impl(item) => (&item.attrs, None),
            Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
            Item::Static(item) => (&item.attrs, Some(&item.ident)),
            Item::Struct(item) => (&item.attrs, Some(&item.ident)),
            Item::Trait(item) => (&item.attrs, Some(&item.ident)),
            Item::Type(item) => (&item.attrs, Some(&item.ident)),
            Item::Use(item) => (&item.attrs, None),
            _ => return,
        };
        if !is_for_tests(attributes) {
            self.defined.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item_fn(&mut self, method: &syn::ImplItemFn) {
        if !is_for_tests(&method.attrs) {
            visit::visit_impl_item_fn(self, method);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&item.tree, &[], !matches!(item.vis, Visibility::Inherited));
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.add_path(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    fn visit_visibility(&mut self, _: &Visibility) {}
}

#[derive(Default)]
struct Crate(BTreeMap<Name, Module>);

impl Crate {
    fn read(source: &Path) -> Crate {
        let mut all = Crate::default();
        all.add_file(source, &[]);
        all
    }

    fn add_file(&mut self, source: &Path, name: &[String]) {
        let base = source.join(name.join("/"));
        let files = match name {
            [] => [base.join("lib.rs"), base.join("main.rs")],
            _ => [base.with_extension("rs"), base.join("mod.rs")],
        };
        let text = files.iter().find_map(|file| fs::read_to_string(file).ok());
        let text = text.unwrap_or_else(|| panic!("none of {files:?} can be read"));
        let parsed = syn::parse_file(&text).unwrap_or_else(|error| panic!("{base:?}: {error}"));
        self.add_module(source, name, name, &parsed.items);
    }

    fn add_module(&mut self, source: &Path, name: &[String], file: &[String], items: &[Item]) {
        let mut module = Module { file: file.to_vec(), ..Module::default() };
        for item in items {
            match item {
                Item::Mod(child) if !is_for_tests(&child.attrs) && child.ident != "tests" => {
                    let name = joined(name, &[child.ident.to_string()]);
                    match &child.content {
                        Some((_, items)) => self.add_module(source, &name, file, items),
                        None => self.add_file(source, &name),
                    }
                }
                item => module.visit_item(item),
            }
        }
        self.0.insert(name.to_vec(), module);
    }

    /// The module that `path` is, or that defines it; `None` if it is not this crate's.
    fn resolve(&self, at: &[String], path: &[String], hops: usize) -> Option<Name> {
        let Some((first, rest)) = path.split_first() else { return Some(at.to_vec()) };
        let (module, child) = (&self.0[at], joined(at, &path[..1]));
        match first.as_str() {
            _ if hops > MOST_HOPS => None,
            "crate" => self.resolve(&[], rest, hops),
            "self" => self.resolve(at, rest, hops),
            "super" => self.resolve(at.split_last()?.1, rest, hops),
            "*" if module.aliases.contains_key(&rest[0]) || module.defined.contains(&rest[0]) => {
                None
            }
            "*" => self.through_globs(at, rest, hops).filter(|to| to.last() != rest.last()),
            _ if self.0.contains_key(&child) => self.resolve(&child, rest, hops),
            _ if module.defined.contains(first) => Some(at.to_vec()),
            _ => match module.aliases.get(first) {
                Some(target) => self.resolve(at, &joined(target, rest), hops + 1),
                None => self.through_globs(at, path, hops),
            },
        }
    }

    fn through_globs(&self, at: &[String], path: &[String], hops: usize) -> Option<Name> {
        // A glob of another crate starts with the very word that is sought.
        let mut globs = self.0[at].globs.iter().filter(|glob| self.is_local(at, &glob[0]));
        globs.find_map(|glob| self.resolve(at, &joined(glob, path), hops + 1))
    }

    fn is_local(&self, at: &[String], word: &str) -> bool {
        ["crate", "self", "super"].contains(&word)
            || self.0.contains_key(&joined(at, &[word.to_owned()]))
    }

    /// As `resolve`, but an item that a macro defines counts against the module that is named.
    fn target(&self, at: &[String], path: &[String]) -> Option<Name> {
        let shortest = if self.is_local(at, path.first()?) { 2 } else { path.len() };
        let mut lengths = (shortest.min(path.len())..=path.len()).rev();
        lengths.find_map(|length| self.resolve(at, &path[..length], 0))
    }

    /// Each pair of files of which the first imports the second.
    fn imports(&self) -> BTreeSet<(&Name, &Name)> {
        let mut imports = BTreeSet::new();
        for (name, module) in &self.0 {
            let target = |path: &Name| self.target(name, path);
            // A folder that shows its own files' items does not depend on them.
            let foreign = module.re_exports.iter().filter_map(target);
            let foreign = foreign.filter(|to| !to.starts_with(name));
            for to in module.mentions.iter().filter_map(target).chain(foreign) {
                imports.insert((&module.file, &self.0[&to].file));
            }
        }
        imports.retain(|(from, to)| from != to);
        imports
    }

    /// One line for each import between neighbours that lies on a cycle.
    fn cycles(&self) -> Vec<String> {
        let mut neighbours = BTreeMap::new();
        for (from, to) in self.imports() {
            let shared = from.iter().zip(to).take_while(|(a, b)| a == b).count();
            // A folder's own file is one more neighbour of its children.
            let [a, b] = [from, to].map(|name| {
                joined(&name[..shared], &[name.get(shared).cloned().unwrap_or("self".into())])
            });
            neighbours.entry((a, b)).or_insert((from, to));
        }
        let reaches = |start: &Name, goal: &Name| {
            let (mut seen, mut next) = (BTreeSet::new(), vec![start.clone()]);
            while let Some(at) = next.pop() {
                if seen.insert(at.clone()) {
                    next.extend(
                        neighbours.keys().filter(|(a, _)| *a == at).map(|(_, b)| b.clone()),
                    );
                }
            }
            seen.contains(goal)
        };
        let on_cycle = neighbours.iter().filter(|((a, b), _)| reaches(b, a));
        on_cycle.map(|(_, (from, to))| describe("cycle", from, to)).collect()
    }

    /// One line for each import that the layers forbid, and each module that is in none.
    fn misplaced(&self) -> Vec<String> {
        let layer = |name: &str| LAYERS.iter().position(|layer| layer.contains(&name));
        let strays = self.0.keys().filter(|name| name.len() == 1 && layer(&name[0]).is_none());
        let mut found: Vec<_> = strays.map(|name| format!("in no layer: {}", name[0])).collect();
        for (from, to) in self.imports() {
            let fault = match (from.first(), to.first()) {
                (Some(_), None) => "upward",
                (Some(a), Some(b)) if a != b => match layer(a).zip(layer(b)) {
                    Some((own, other)) if own < other => "upward",
                    Some((own, other)) if own == other => "sideways",
                    _ if b == "origin" && APART_FROM_ORIGIN.contains(&a.as_str()) => "origin",
                    _ => continue,
                },
                _ => continue,
            };
            found.push(describe(fault, from, to));
        }
        found
    }
}

fn describe(fault: &str, from: &Name, to: &Name) -> String {
    let show = |name: &Name| if name.is_empty() { "crate".into() } else { name.join("::") };
    format!("{fault}: {} -> {}", show(from), show(to))
}

fn ours(source: &str) -> Crate {
    Crate::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join(source))
}

#[track_caller]
fn assert_none(faults: &[String]) {
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn cache_has_no_cycle_and_imports_only_downward() {
    let cache = ours("cache/src");
    assert_none(&[cache.misplaced(), cache.cycles()].concat());
}

#[test]
fn program_has_no_cycle() {
    assert_none(&ours("src").cycles());
}

#[test]
fn store_has_no_cycle() {
    assert_none(&ours("store/src").cycles());
}

#[test]
fn policy_has_no_cycle() {
    assert_none(&ours("policy/src").cycles());
}

#[test]
fn mount_helper_has_no_cycle() {
    assert_none(&ours("mount-helper/src").cycles());
}

mod checker {
    use super::*;

    fn made_up(files: &[(&str, &str)]) -> Crate {
        let source = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = source.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        Crate::read(source.path())
    }

    /// The cycles of a crate in which `a` imports `b`, and `b` has this text.
    fn cycles_with(text: &str) -> Vec<String> {
        made_up(&[
            ("lib.rs", "mod a; mod b; pub use a::A as Renamed; pub use a::*;"),
            ("a.rs", "use crate::b::B; pub struct A; pub fn f() {}"),
            ("b.rs", &format!("pub struct B; {text}")),
        ])
        .cycles()
    }

    #[test]
    fn every_way_to_name_an_item_is_an_import() {
        for text in [
            "use crate::a::A;",
            "use crate::{a::{self}};",
            "use super::a::*;",
            "use crate::Renamed;",
            "use crate::f;",
            "use crate::*; fn g(_: Renamed) {}",
            "use crate::a::MadeByMacro;",
            "pub use crate::a::A;",
            "fn g() { use crate::a::A; }",
            "fn g(_: Vec<crate::a::A>) {}",
            "fn g() { super::a::f() }",
            "fn g() { assert!(matches!(1, crate::a::A)) }",
            "mod inner { use super::super::a::A; }",
        ] {
            assert_eq!(cycles_with(text), ["cycle: a -> b", "cycle: b -> a"], "{text}");
        }
    }

    #[test]
    fn tests_comments_and_other_crates_are_no_imports() {
        for text in [
            "#[cfg(test)] mod checks { use crate::a::A; }",
            "#[cfg(test)] mod in_a_folder;",
            "#[cfg(test)] use crate::a::A;",
            "/// [`crate::a::A`]\n fn g(a: u8) { println!(\"crate::a::A\", a) }",
            "use other::a::A; use other::*;",
            "pub(in crate::a) fn g() {}",
        ] {
            assert_none(&cycles_with(text));
        }
    }

    #[test]
    fn cycle_may_be_long_and_deep() {
        let found = made_up(&[
            ("main.rs", "mod x;"),
            ("x/mod.rs", "mod a; mod b; mod c; mod d; pub use c::C;"),
            ("x/a.rs", "pub struct A(super::b::B);"),
            ("x/b.rs", "pub struct B(super::C);"),
            ("x/c.rs", "pub struct C(crate::x::a::A);"),
            ("x/d.rs", "pub struct D(super::C);"),
        ]);
        let expected = ["cycle: x::a -> x::b", "cycle: x::b -> x::c", "cycle: x::c -> x::a"];
        assert_eq!(found.cycles(), expected);
    }

    #[test]
    fn folders_form_a_cycle_through_different_files() {
        let found = made_up(&[
            ("lib.rs", "mod x; mod y;"),
            ("x/mod.rs", "mod a; mod b;"),
            ("x/a.rs", "use crate::y::Y;"),
            ("x/b.rs", "pub struct B;"),
            ("y.rs", "pub struct Y(crate::x::b::B);"),
        ]);
        assert_eq!(found.cycles(), ["cycle: x::a -> y", "cycle: y -> x::b"]);
    }

    #[test]
    fn parent_and_child_form_a_cycle() {
        let found = made_up(&[
            ("lib.rs", "mod x;"),
            ("x.rs", "mod a; pub struct X(a::A);"),
            ("x/a.rs", "pub struct A(super::X);"),
        ]);
        assert_eq!(found.cycles(), ["cycle: x::a -> x", "cycle: x -> x::a"]);
    }

    #[test]
    fn layers_allow_only_downward_imports() {
        let found = made_up(&[
            (
                "lib.rs",
                "mod types; mod journal; mod origin; mod data; mod fetch; mod misc; struct R;",
            ),
            ("types.rs", "pub struct T(crate::R);"),
            ("journal.rs", "use crate::{origin::O, types::T};"),
            ("origin.rs", "pub struct O;"),
            ("data.rs", "use crate::{fetch::F, origin::O};"),
            ("fetch.rs", "pub struct F(crate::origin::O);"),
            ("misc.rs", ""),
        ]);
        let expected = [
            "in no layer: misc",
            "upward: data -> fetch",
            "origin: data -> origin",
            "sideways: journal -> origin",
            "upward: types -> crate",
        ];
        assert_eq!(found.misplaced(), expected);
    }
}
