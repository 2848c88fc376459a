//! Records where libtorch is, so that the binary needs no `LD_LIBRARY_PATH` and can find
//! libtorch's CUDA back end, which the linker drops because no symbol refers to it. Also lists
//! the configs to compile in.

use std::path::Path;
use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    list_configs();
    // scripts/setup says whether the tests that need a browser can run.
    println!("cargo::rerun-if-env-changed=AUTOSTEP_BROWSER");
    println!("cargo::rustc-check-cfg=cfg(has_browser)");
    if env::var_os("AUTOSTEP_BROWSER").is_some_and(|path| !path.is_empty()) {
        println!("cargo::rustc-cfg=has_browser");
    }

    // torch-sys sets this on Linux and macOS. Windows finds libraries on PATH instead.
    let folder = env::var("DEP_TCH_LIBTORCH_LIB").unwrap_or_default();
    println!("cargo::rustc-env=AUTOSTEP_LIBTORCH_LIB={folder}");
    // A dependent's build script gets it as DEP_AUTOSTEP_LIBTORCH_LIB.
    println!("cargo::metadata=libtorch_lib={folder}");
    // Whether the tests on the stand-in GPU can run.
    println!("cargo::rustc-check-cfg=cfg(has_cuda)");
    if Path::new(&folder).join("libtorch_cuda.so").exists() {
        println!("cargo::rustc-cfg=has_cuda");
    }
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

/// Writes the table that `src/yaml/shipped.rs` includes.
fn list_configs() {
    println!("cargo::rerun-if-changed=configs");
    let mut entries = Vec::new();
    for folder in ["", "shared/", "sweeps/"] {
        for entry in
            fs::read_dir(format!("configs/{folder}")).expect("configs/ is part of the package")
        {
            let file = entry.expect("configs/ can be listed").file_name();
            if let Some(stem) = file.to_str().and_then(|file| file.strip_suffix(".yaml")) {
                let path = format!(
                    r#"concat!(env!("CARGO_MANIFEST_DIR"), "/configs/{folder}{stem}.yaml")"#
                );
                entries.push(format!(
                    r#"Shipped {{ name: "{folder}{stem}", text: include_str!({path}) }}"#
                ));
            }
        }
    }
    entries.sort();
    let table = Path::new(&env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join("configs.rs");
    fs::write(table, format!("&[{}]", entries.join(",\n"))).expect("OUT_DIR can be written to");
}
