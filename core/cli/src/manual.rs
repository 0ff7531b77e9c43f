use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

/// Write the man pages and the shell completions, for a package
#[derive(clap::Args)]
pub struct Args {
    folder: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<()> {
        fs::create_dir_all(&self.folder)?;
        clap_mangen::generate_to(crate::Cli::command(), &self.folder)?;
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut crate::Cli::command(), "meterd", &self.folder)?;
        }
        Ok(())
    }
}
