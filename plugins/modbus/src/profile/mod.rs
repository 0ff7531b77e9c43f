//! From a profile's bytes to a checked [`Profile`].
//!
//! `text` decodes the bytes. `from_toml` and `from_csv` each make a `draft` of texts with their
//! places, and `build` alone gives those a meaning, so that the two formats cannot differ.

mod build;
mod draft;
mod from_csv;
mod from_toml;
mod measure;
mod number;
mod text;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use meterd_sdk::Options;

use crate::plan::{Limits, Read, Span};
use crate::point::Point;

const MAX_BYTES: usize = 1 << 20;
/// How `.xlsx` and `.ods` files begin, and `.xls` files.
const WORKBOOK_MARKS: [&[u8]; 2] = [b"PK\x03\x04", b"\xD0\xCF\x11\xE0"];
/// The host's limit for a device.
const MAX_POINTS: usize = 4096;

const SHIPPED: &[(&str, &str)] = &[
    ("izk3", include_str!("../../profiles/izk3.toml")),
    ("sdm120", include_str!("../../profiles/sdm120.toml")),
    ("sdm630", include_str!("../../profiles/sdm630.toml")),
];

#[derive(Debug, PartialEq)]
pub struct Profile {
    pub model: Option<String>,
    pub limits: Limits,
    pub points: Vec<Point>,
    /// All that the points and their status rules read: sorted, and each once.
    pub spans: Vec<Span>,
    /// The plan for a meter that refuses nothing.
    pub reads: Arc<Vec<Read>>,
}

pub fn shipped_names() -> String {
    SHIPPED.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
}

/// The profile that a device's options name. Devices with the same content share one.
pub fn load(options: &Options) -> Result<Arc<Profile>, String> {
    static CACHE: Mutex<Cache> = Mutex::new(Cache::EMPTY);

    let name = options.text("profile").unwrap_or_default();
    let shipped = SHIPPED.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    let content = options.file("profile").or(shipped.map(|(_, text)| text.as_bytes()));
    let content = content.ok_or_else(|| {
        format!(
            "profile {name}: there is no such file (a path starts at the config's folder), and \
             the shipped profiles are {}",
            shipped_names()
        )
    })?;
    let mut cache = CACHE.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(profile) = cache.profiles.get(content) {
        return Ok(profile.clone());
    }
    let profile = Arc::new(parse(name, content).map_err(|why| format!("profile {name}: {why}"))?);
    cache.keep(content, profile.clone());
    Ok(profile)
}

/// The content decides the format. The name only chooses the complaint where it is neither.
fn parse(name: &str, content: &[u8]) -> Result<Profile, String> {
    if content.len() > MAX_BYTES {
        return Err(format!("it has {} bytes, and the limit is 1 MiB", content.len()));
    }
    if WORKBOOK_MARKS.iter().any(|mark| content.starts_with(mark)) {
        return Err("it is not text; save a workbook as CSV".into());
    }
    let text = meterd_text::decode(content)?;
    let draft = match from_csv::delimiter(&text) {
        Some(delimiter) => from_csv::read(&text, delimiter)?,
        None if [".csv", ".tsv"].iter().any(|end| name.to_lowercase().ends_with(end)) => {
            return Err(from_csv::NO_HEADER.into());
        }
        None => from_toml::read(&text)?,
    };
    build::profile(&draft)
}

/// Profiles by their content. Unused ones stay for a while, since a check of the config may close
/// each device before it opens the next.
struct Cache {
    profiles: BTreeMap<Box<[u8]>, Arc<Profile>>,
    sweep_at: usize,
}

impl Cache {
    const EMPTY: Self = Self { profiles: BTreeMap::new(), sweep_at: 32 };

    fn keep(&mut self, content: &[u8], profile: Arc<Profile>) {
        if self.profiles.len() >= self.sweep_at {
            self.profiles.retain(|_, profile| Arc::strong_count(profile) > 1);
            self.sweep_at = Self::EMPTY.sweep_at + 2 * self.profiles.len();
        }
        self.profiles.insert(content.into(), profile);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn devices_with_the_same_content_share_a_profile() {
        let load = |pair| load(&meterd_sdk::testing::options::<crate::Modbus>(pair)).unwrap();
        assert!(Arc::ptr_eq(&load("profile=sdm120"), &load("profile=SDM120")));
        assert!(!Arc::ptr_eq(&load("profile=sdm120"), &load("profile=sdm630")));
    }

    #[test]
    fn the_cache_drops_only_profiles_that_no_device_uses() {
        let profile = || Arc::new(parse("", b"name,register,type\na,0,u16").unwrap());
        let (mut cache, used) = (Cache::EMPTY, profile());
        cache.keep(b"used", used.clone());
        (0..200).for_each(|edition| cache.keep(&[edition], profile()));
        assert!(cache.profiles.len() <= 34);
        assert!(Arc::ptr_eq(&cache.profiles[b"used".as_slice()], &used));
    }
}
