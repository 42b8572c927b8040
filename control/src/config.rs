//! skink.toml: where the store's devices are, and how to serve it.

use std::fmt::Display;
use std::fs::File;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use skink_dataplane::{Nqn, Settings};

use crate::devices::DeviceSpec;
use crate::units::{Cores, Size};

const FILE_BYTES_MAX: u64 = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub links: Vec<DeviceSpec>,
    pub ram_cache: Option<Size>,
    pub listen: Option<SocketAddr>,
    pub cores: Option<Cores>,
    pub nqn: Option<Nqn>,
    pub allow_any_host: Option<bool>,
}

/// Reads a text file as any editor may have saved it: UTF-8 or UTF-16, with or without a mark.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > FILE_BYTES_MAX {
        bail!("it is larger than 1 MiB, so it cannot be the right file");
    }
    let unmarked = match bytes[..] {
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, _, malformed) = unmarked.decode(&bytes);
    if malformed {
        bail!("it is neither UTF-8 nor UTF-16; save it as UTF-8");
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let config = read_text(path).and_then(|text| Ok(toml::from_str::<Self>(&text)?));
        let config = config.with_context(|| path.display().to_string())?;
        if config.links.is_empty() {
            bail!("{}: `links` is empty; name the devices, or run `skink import`", path.display());
        }
        Ok(config)
    }

    /// Replaces the file in one step, durably.
    pub fn save(&self, path: &Path) -> Result<()> {
        let text = format!(
            "# Where this store's devices are, and how to serve it.\n{}",
            toml::to_string_pretty(self)?
        );
        let draft = path.with_extension("toml.new");
        let save = || {
            let mut file = File::create(&draft)?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            std::fs::rename(&draft, path)?;
            skink_drivers::file::sync_parent(path)
        };
        save().with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn settings(&self, cores: usize) -> Result<Settings> {
        let mut settings = Settings::default();
        settings.cores = cores;
        settings.ram_cache_bytes = self.ram_cache.map_or(settings.ram_cache_bytes, |size| size.0);
        let memory = nix::sys::sysinfo::sysinfo()?.ram_total();
        if settings.ram_cache_bytes >= memory {
            let (cache, memory) = (Size(settings.ram_cache_bytes), Size(memory));
            bail!(
                "a RAM cache of {cache} does not fit in this machine's {memory}; choose a smaller one"
            );
        }
        Ok(settings)
    }
}

/// Values that TOML holds as text, or as a bare number.
macro_rules! as_text {
    ($type:ty, $parse:expr, $print:expr) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(&$print(self))
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                parse_text(deserializer, $parse)
            }
        }
    };
}

as_text!(Size, str::parse, |size: &Size| size.exact());
as_text!(Cores, str::parse, Cores::to_string);
as_text!(DeviceSpec, DeviceSpec::existing, DeviceSpec::to_string);

fn parse_text<'de, D: Deserializer<'de>, T, E: Display>(
    deserializer: D,
    parse: fn(&str) -> Result<T, E>,
) -> Result<T, D::Error> {
    match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => parse(&text),
        toml::Value::Integer(number) => parse(&number.to_string()),
        _ => return Err(de::Error::custom(r#"expected text in quotes, like "1GiB" or "0,1""#)),
    }
    .map_err(de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_saved_loads_in_any_encoding() {
        let links = ["a b.img", "/dev/disk/by-path/pci-0:0:1", "./mem:1", "ü\"\\"]
            .map(|text| DeviceSpec::existing(text).unwrap());
        let config = Config {
            links: links.into(),
            ram_cache: Some(Size(3 << 29)),
            cores: Some(Cores(vec![0, 2])),
            ..Config::default()
        };
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("skink.toml");
        config.save(&path).unwrap();
        let text = std::fs::read_to_string(&path).unwrap().replace('\n', "\r\n");
        let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
        };
        let marked = format!("\u{feff}{text}");
        for bytes in
            [marked.clone().into(), wide(&marked, u16::to_be_bytes), wide(&text, u16::to_le_bytes)]
        {
            std::fs::write(&path, bytes).unwrap();
            assert_eq!(Config::load(&path).unwrap(), config);
        }
        std::fs::write(&path, "links = [\"a\"]\nram-cache = \"lots\"\n").unwrap();
        let message = format!("{:#}", Config::load(&path).unwrap_err());
        assert!(message.contains("line 2") && message.contains("like 4096"), "{message}");
    }
}
