//! Packs the SDK's sources for `meterd plugins new`, which must work with no checkout at hand, and
//! gives the linker `layout.ld`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use flate2::Compression;
use flate2::write::DeflateEncoder;

const ROOT: &str = "../..";
const SOURCES: [&str; 7] = [
    "core/abi/Cargo.toml",
    "core/abi/meterd_plugin.h",
    "core/abi/src",
    "core/model/Cargo.toml",
    "core/model/src",
    "core/sdk/Cargo.toml",
    "core/sdk/src",
];

fn main() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?);
    if env::var("PROFILE").is_ok_and(|profile| profile == "release") {
        use_layout(&out)?;
    }
    let mut packed = DeflateEncoder::new(Vec::new(), Compression::best());
    write!(packed, "Cargo.toml\0{}\0", workspace()?)?;
    for source in SOURCES {
        println!("cargo::rerun-if-changed={ROOT}/{source}");
        pack(Path::new(source), &mut packed)?;
    }
    fs::write(out.join("sdk.deflate"), packed.finish()?)
}

/// Tries the script on an empty program first: some linkers, such as mold, cannot read it.
fn use_layout(out: &Path) -> io::Result<()> {
    println!("cargo::rerun-if-changed=layout.ld");
    // Cargo keeps a path into `out` right when the checkout is moved.
    fs::write(out.join("layout.ld"), fs::read("layout.ld")?)?;
    let argument = format!("-T{}", out.join("layout.ld").display());
    let variable = |name| env::var(name).unwrap_or_default();
    fs::write(out.join("empty.rs"), "fn main() {}")?;
    let trial = Command::new(variable("RUSTC"))
        .args([out.join("empty.rs"), "--out-dir".into(), out.into()])
        .args(["--target", &variable("TARGET"), &format!("-Clink-arg={argument}")])
        .args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")))
        .args(variable("CARGO_ENCODED_RUSTFLAGS").split_terminator('\x1f'))
        .output()?;
    match trial.status.success() {
        true => println!("cargo::rustc-link-arg-bins={argument}"),
        false => println!("cargo::warning=the linker refuses layout.ld: meterd needs more memory"),
    }
    Ok(())
}

/// What the three crates inherit from the workspace.
fn workspace() -> io::Result<String> {
    println!("cargo::rerun-if-changed={ROOT}/Cargo.toml");
    let manifest = fs::read_to_string(format!("{ROOT}/Cargo.toml"))?;
    let inherited = manifest.split("\n\n").skip_while(|part| !part.starts_with("[workspace."));
    let inherited: Vec<_> = inherited.take_while(|part| !part.contains("[profile")).collect();
    let heading =
        "# A copy of meterd's SDK.\n[workspace]\nresolver = \"3\"\nmembers = [\"core/*\"]";
    Ok(format!("{heading}\n\n{}\n", inherited.join("\n\n")))
}

fn pack(path: &Path, packed: &mut impl Write) -> io::Result<()> {
    let source = Path::new(ROOT).join(path);
    if source.is_file() {
        return write!(packed, "{}\0{}\0", path.display(), fs::read_to_string(source)?);
    }
    let mut names = Vec::new();
    for entry in source.read_dir()? {
        names.push(entry?.file_name());
    }
    // An editor's files are left out, and the order is fixed, so that builds are reproducible.
    names.retain(|name| source.join(name).is_dir() || name.as_encoded_bytes().ends_with(b".rs"));
    names.sort();
    names.iter().try_for_each(|name| pack(&path.join(name), packed))
}
