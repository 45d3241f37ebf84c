//! Holds the code to the diagram in docs/internals/architecture.md: nothing imports what stands above it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Each crate's modules from the bottom up. One may import only those before it.
const LAYERS: [(&str, &str); 2] = [
    (
        "shared/src",
        "error clock timeouts limits pace status tab task singleflight settings connector content meter store access usage builds cache wire \
         transfer engine service",
    ),
    (
        "infra/gateway/src",
        "files breaker limiter guarded embedded side_store token_folder early_blobs upstream directories build_records \
         withholding read_ahead backend assets http_cache stats history server",
    ),
];

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The text of a file, or of all files below a folder, without comments and unit tests.
fn code(path: &Path) -> String {
    if let Ok(entries) = path.read_dir() {
        return entries.map(|entry| code(&entry.unwrap().path())).collect();
    }
    let text = std::fs::read_to_string(path).unwrap();
    let product = text.split("#[cfg(test)]\nmod tests").next().unwrap();
    product.lines().filter(|line| !line.trim_start().starts_with("//")).collect()
}

/// The first segment of each path that starts with `crate::`.
fn imports(code: &str) -> Vec<&str> {
    let lists = code.split("crate::").skip(1).map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    lists
        .flatten()
        .map(|path| path.trim().split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap())
        .collect()
}

#[test]
fn no_module_imports_one_above_it() {
    for (folder, order) in LAYERS {
        let order: Vec<&str> = order.split_whitespace().collect();
        let mut checked = 0;
        for entry in root().join(folder).read_dir().unwrap() {
            let path = entry.unwrap().path();
            let module = path.file_stem().unwrap().to_str().unwrap();
            if module == "lib" {
                continue;
            }
            let level = order.iter().position(|it| *it == module).unwrap_or_else(|| panic!("give {module} a layer"));
            for import in imports(&code(&path)) {
                assert!(order[..=level].contains(&import), "{folder}/{module} imports {import}, which is above it");
                checked += 1;
            }
        }
        assert!(checked > order.len(), "only {checked} imports were found in {folder}");
    }
}

/// Every file of the product below a folder.
fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] })
        .filter(|it| it.extension().unwrap() == "rs")
        .collect()
}

fn all_sources() -> Vec<PathBuf> {
    ["shared/src", "infra/gateway/src", "infra/src"].iter().flat_map(|folder| sources(&root().join(folder))).collect()
}

#[test]
fn the_files_of_a_module_do_not_import_each_other_in_a_circle() {
    let siblings = |path: &PathBuf| {
        let code = code(path).replace("crate::", "").replace("super::", "crate::");
        Vec::from_iter(imports(&code).into_iter().map(|name| path.with_file_name(format!("{name}.rs"))))
    };
    let files = all_sources().into_iter().filter(|path| !path.ends_with("mod.rs"));
    let mut graph = BTreeMap::from_iter(files.map(|path| (path.clone(), siblings(&path))));
    assert!(graph.values().flatten().filter(|path| graph.contains_key(*path)).count() > 50);
    while let Some((leaf, _)) = graph.iter().find(|(_, imports)| imports.iter().all(|it| !graph.contains_key(it))) {
        graph.remove(&leaf.clone());
    }
    assert!(graph.is_empty(), "there is a circle among {:?}", graph.keys());
}

#[test]
fn history_does_not_import_read_ahead() {
    assert!(!imports(&code(&root().join("infra/gateway/src/history"))).contains(&"read_ahead"));
}

#[test]
fn no_trait_has_over_eight_methods() {
    let text: String = all_sources().iter().map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let traits = Vec::from_iter(text.split("\npub trait ").skip(1).map(|rest| rest.split("\n}").next().unwrap()));
    assert!(traits.len() > 10);
    traits.iter().for_each(|body| assert!(body.matches(" fn ").count() <= 8, "{body}"));
}

/// Each crate that these arguments make Cargo compile, as `NAME VERSION FEATURES`.
fn dependencies(selection: &str) -> BTreeSet<String> {
    let arguments = ["tree", "--frozen", selection, "--edges=normal,build", "--prefix=none", "--format={p} {f}"];
    let tree = Command::new(env!("CARGO")).args(arguments).current_dir(root()).output().unwrap();
    let crates: BTreeSet<_> = String::from_utf8_lossy(&tree.stdout).lines().map(|it| it.replace(" (*)", "")).collect();
    assert!(crates.iter().any(|it| it.starts_with("idlecache-shared ")), "{}", String::from_utf8_lossy(&tree.stderr));
    crates
}

#[test]
fn the_functions_depend_on_nothing_of_the_gateways() {
    let crates = dependencies("--package=idlecache-functions");
    for unwanted in ["idlecache-gateway ", "redb ", "reqwest "] {
        assert!(!crates.iter().any(|it| it.starts_with(unwanted)), "the functions depend on {unwanted}");
    }
}

#[test]
fn the_command_alone_is_built_with_the_features_of_the_workspace() {
    let (alone, workspace) = (dependencies("--package=idlecache"), dependencies("--workspace"));
    let twice = Vec::from_iter(alone.difference(&workspace));
    assert!(twice.is_empty(), "give these the workspace's features in infra/Cargo.toml: {twice:?}");
}
