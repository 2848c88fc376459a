//! Records where libtorch is, so that the binary needs no `LD_LIBRARY_PATH` and can find
//! libtorch's CUDA back end, which the linker drops because no symbol refers to it.

use std::path::Path;
use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // scripts/setup says whether the tests that need a browser can run.
    println!("cargo::rerun-if-env-changed=AUTOSTEP_BROWSER");
    println!("cargo::rustc-check-cfg=cfg(has_browser)");
    if env::var_os("AUTOSTEP_BROWSER").is_some_and(|path| !path.is_empty()) {
        println!("cargo::rustc-cfg=has_browser");
    }

    // torch-sys sets this on Linux and macOS. Windows finds libraries on PATH instead.
    let folder = env::var("DEP_TCH_LIBTORCH_LIB").unwrap_or_default();
    println!("cargo::rustc-env=AUTOSTEP_LIBTORCH_LIB={folder}");
    let version = libtorch_version(Path::new(&folder));
    println!(
        "cargo::rustc-env=AUTOSTEP_LIBTORCH_VERSION={}",
        version.as_deref().unwrap_or("unknown")
    );
    if folder.is_empty() {
        return;
    }
    // -Xlinker, because -Wl would split a path at its commas.
    let mut flags = vec!["-rpath", &folder];
    if env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux") {
        // RPATH outranks LD_LIBRARY_PATH, which on clusters often names another libtorch.
        flags.push("--disable-new-dtags");
    }
    for flag in flags {
        println!("cargo::rustc-link-arg=-Xlinker");
        println!("cargo::rustc-link-arg={flag}");
    }
}

/// From `build-version` in a libtorch archive, or `version.py` in pip's package.
fn libtorch_version(libraries: &Path) -> Option<String> {
    let read = |name: &str| fs::read_to_string(libraries.parent()?.join(name)).ok();
    if let Some(version) = read("build-version") {
        return Some(version.trim().into());
    }
    let module = read("version.py")?;
    let version = module.lines().find_map(|line| line.strip_prefix("__version__ = "))?;
    Some(version.trim_matches(['\'', '"']).into())
}
