//! Text files as any editor may have saved them: UTF-8 or UTF-16, with or without a mark.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use skink_security::{ChapKey, KeyError, TlsKey};

use crate::units::Size;

pub fn read(path: &Path, most: Size) -> Result<String> {
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    let too_large = || format!("it is larger than {most}, so it cannot be the right file");
    ensure!(file.metadata()?.len() <= most.0, too_large());
    let mut file = file.take(4096);
    file.read_to_end(&mut bytes)?;
    encoding_of(&bytes)?;
    file.set_limit(most.0);
    file.read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= most.0, too_large());
    decode(&bytes)
}

/// Unless a mark says otherwise.
fn encoding_of(start: &[u8]) -> Result<&'static encoding_rs::Encoding> {
    Ok(match start {
        [0x1f, 0x8b, ..] => bail!("it is compressed; run gunzip on it first"),
        [0, 0, ..] => bail!("it is not text"),
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    })
}

pub fn decode(bytes: &[u8]) -> Result<String> {
    let (text, _, malformed) = encoding_of(bytes)?.decode(bytes);
    ensure!(!malformed, "it is neither UTF-8 nor UTF-16; save it as UTF-8");
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The key in a file.
pub fn read_key<K: FromStr<Err = KeyError>>(path: &Path) -> Result<K> {
    let name = path.to_string_lossy();
    ensure!(
        ![ChapKey::PREFIX, TlsKey::PREFIX]
            .iter()
            .any(|prefix| name.contains(&format!("{prefix}:"))),
        "that is a key, where the name of its file belongs; other users can see arguments, so make a new key"
    );
    read(path, Size(4096)).and_then(|text| Ok(text.parse()?)).with_context(|| name.into_owned())
}

/// For a message that may quote a key which was put in the wrong place.
pub fn without_keys(message: &str) -> String {
    [ChapKey::PREFIX, TlsKey::PREFIX].iter().fold(message.to_owned(), |text, prefix| {
        let (mark, is_key) =
            (format!("{prefix}:0"), |c: char| c.is_ascii_alphanumeric() || "+/=:".contains(c));
        let mut parts = text.split(&mark);
        let first = parts.next().unwrap_or_default().to_owned();
        // A few characters only show a key's form.
        parts.fold(first, |text, part| match part.trim_start_matches(is_key) {
            rest if part.len() - rest.len() > 8 => format!("{text}{prefix}:…{rest}"),
            _ => format!("{text}{mark}{part}"),
        })
    })
}

/// Replaces the file in one step, durably.
pub fn replace(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_added_extension("new");
    let save = || {
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        std::fs::rename(&draft, path)?;
        skink_drivers::file::sync_parent(path)
    };
    save().with_context(|| format!("cannot write {}", path.display()))
}

/// Whether a terminal would act on it, or reorder the text around it.
pub fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes what a terminal would act on, new lines too, since paths may hold anything.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if is_active(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}
