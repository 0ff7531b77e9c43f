//! Writes a new plugin's folder, from files that are part of the binary.

use std::fs;
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{Context as _, Result};
use flate2::read::DeflateDecoder;

use crate::error::usage;
use crate::shipped::SHIPPED;

/// The SDK's sources, which build.rs has packed: each path and each text ends with a NUL.
const SDK: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/sdk.deflate"));
/// Stands for the family's name in the skeletons, which are thus valid source as they are.
const PLACEHOLDER: &str = "skeleton";
/// `meterd plugins NAME` could not show the first three, and the SDK's crates have the others.
const TAKEN_NAMES: [&str; 6] = ["new", "test", "help", "abi", "model", "sdk"];

const RUST_FILES: [(&str, &str); 4] = [
    ("Cargo.toml", include_str!("../../skeleton/rust/Cargo.toml.in")),
    ("src/lib.rs", include_str!("../../skeleton/rust/src/lib.rs")),
    ("src/simulator.rs", include_str!("../../skeleton/rust/src/simulator.rs")),
    (".gitignore", "/target\n"),
];
const C_FILES: [(&str, &str); 3] = [
    ("plugin.c", include_str!("../../skeleton/c/plugin.c")),
    ("meterd_plugin.h", meterd_abi::HEADER),
    (".gitignore", "*.so\n"),
];
const COMMON_FILES: [(&str, &str); 2] = [
    ("README.md", include_str!("../../skeleton/README.md")),
    ("cases/live.case", include_str!("../../skeleton/live.case.in")),
];

/// Write a folder with a new plugin: a driver, a simulator and a test case, ready to build
#[derive(clap::Args)]
pub struct Args {
    /// The family's name, and the folder's: a letter, then up to 31 of a-z, 0-9, `_` and `-`
    name: String,
    /// The plugin's language
    #[arg(long, value_enum, default_value_t = Language::Rust)]
    lang: Language,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Language {
    Rust,
    C,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let name = &self.name;
        check_name(name).map_err(usage)?;
        match fs::create_dir(name) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                return Err(usage(format!("`{name}` exists here already: nothing was written")));
            }
            made => made.with_context(|| format!("cannot make the folder `{name}`"))?,
        }
        if let Err(error) = self.write_files() {
            // It is ours, and half a skeleton would stand in the way of the next try.
            let _ = fs::remove_dir_all(name);
            return Err(error.context(format!("cannot write the folder `{name}`")));
        }
        let (build, library) = self.build();
        let steps = format!("  cd {name}\n  {build}\n  meterd plugins test {library}");
        Ok(writeln!(io::stdout(), "Wrote {name}/, whose README.md leads on from here:\n\n{steps}")?)
    }

    /// The command that builds the library, and its path.
    fn build(&self) -> (String, String) {
        let file = format!("libmeterd_{}.so", self.name.replace('-', "_"));
        match self.lang {
            Language::Rust => ("cargo build".into(), format!("target/debug/{file}")),
            Language::C => (format!("cc -Wall -Wextra -O2 -shared -fPIC -o {file} plugin.c"), file),
        }
    }

    fn write_files(&self) -> Result<()> {
        let folder = Path::new(&self.name);
        let (build, library) = self.build();
        let (own, sources, library_folder) = match self.lang {
            Language::Rust => (&RUST_FILES[..], "`src/`", "target/debug"),
            Language::C => (&C_FILES[..], "`plugin.c`", "."),
        };
        for (path, text) in own.iter().chain(&COMMON_FILES) {
            let text = (text.replace(PLACEHOLDER, &self.name).replace("@BUILD@", &build))
                .replace("@LIBRARY@", &library)
                .replace("@SOURCES@", sources);
            write(&folder.join(path), &text)?;
        }
        let config = format!("[gateway]\nplugin_dirs = [\"{library_folder}\"]\n");
        write(&folder.join("collector.toml"), &config)?;
        if self.lang == Language::Rust {
            let mut packed = String::new();
            DeflateDecoder::new(SDK).read_to_string(&mut packed)?;
            let mut parts = packed.split_terminator('\0');
            while let (Some(path), Some(text)) = (parts.next(), parts.next()) {
                write(&folder.join("sdk").join(path), text)?;
            }
        }
        Ok(())
    }
}

fn check_name(name: &str) -> Result<(), String> {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_' || c == '-';
    if !name.starts_with(|c: char| c.is_ascii_lowercase())
        || !name.chars().all(allowed)
        || name.len() > 32
    {
        return Err(format!(
            "{name:?} cannot name a family: give a lower-case letter, then up to 31 of a-z, 0-9, \
             `_` and `-`"
        ));
    }
    if TAKEN_NAMES.contains(&name) || SHIPPED.names.contains(&name) {
        return Err(format!("the name `{name}` is taken by meterd itself: choose another"));
    }
    Ok(())
}

fn write(path: &Path, text: &str) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::write(path, text)
}
