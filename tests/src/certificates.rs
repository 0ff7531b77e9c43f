//! A private certificate authority, made with `openssl`.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::Process;

/// A certificate and its PKCS #8 key, as PEM files that last as long as their [`Authority`].
#[derive(Debug, Clone)]
pub struct Identity {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

pub struct Authority {
    folder: TempDir,
}

impl Authority {
    pub fn create() -> Authority {
        let authority = Authority { folder: TempDir::new().unwrap() };
        // An empty config keeps the system's default extensions out.
        std::fs::write(authority.folder.path().join("empty.cnf"), "").unwrap();
        authority.make(
            "ca",
            &[],
            &["basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign"],
        );
        authority
    }

    /// The certificate to trust.
    pub fn ca_file(&self) -> PathBuf {
        self.folder.path().join("ca.crt")
    }

    /// For a server at `localhost` and 127.0.0.1.
    pub fn server(&self) -> Identity {
        self.issue(
            "localhost",
            &["extendedKeyUsage=serverAuth", "subjectAltName=DNS:localhost,IP:127.0.0.1"],
        )
    }

    /// For a server of another name, which a client of 127.0.0.1 must refuse.
    pub fn misnamed_server(&self) -> Identity {
        self.issue(
            "other.invalid",
            &["extendedKeyUsage=serverAuth", "subjectAltName=DNS:other.invalid"],
        )
    }

    pub fn client(&self, name: &str) -> Identity {
        self.issue(name, &["extendedKeyUsage=clientAuth"])
    }

    fn issue(&self, name: &str, extensions: &[&str]) -> Identity {
        self.make(name, &["-CA", "ca.crt", "-CAkey", "ca.key"], extensions)
    }

    fn make(&self, name: &str, signer: &[&str], extensions: &[&str]) -> Identity {
        let file = |extension| self.folder.path().join(format!("{name}.{extension}"));
        let identity = Identity { cert_file: file("crt"), key_file: file("key") };
        Process::run(
            Command::new("openssl")
                .current_dir(self.folder.path())
                .args([
                    "req",
                    "-x509",
                    "-config",
                    "empty.cnf",
                    "-days",
                    "30",
                    "-nodes",
                    "-newkey",
                    "ec",
                ])
                .args(["-pkeyopt", "ec_paramgen_curve:P-256", "-subj", &format!("/CN={name}")])
                .args(signer)
                .args(extensions.iter().flat_map(|extension| ["-addext", extension]))
                .arg("-out")
                .arg(&identity.cert_file)
                .arg("-keyout")
                .arg(&identity.key_file),
        );
        identity
    }
}
