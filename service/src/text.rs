//! Text files as any editor may have saved them: UTF-8 or UTF-16, with or without a mark.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::units::Size;

pub fn read(path: &Path, most: Size) -> Result<String> {
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    let too_large = || format!("it is larger than {most}, so it cannot be the right file");
    ensure!(file.metadata()?.len() <= most.0, too_large());
    let mut file = file.take(4096);
    file.read_to_end(&mut bytes)?;
    let unmarked = match bytes[..] {
        [0x1f, 0x8b, ..] => bail!("it is compressed; run gunzip on it first"),
        [0, 0, ..] => bail!("it is not text"),
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    file.set_limit(most.0);
    file.read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= most.0, too_large());
    let (text, _, malformed) = unmarked.decode(&bytes);
    ensure!(!malformed, "it is neither UTF-8 nor UTF-16; save it as UTF-8");
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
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

/// Escapes what a terminal would act on, since paths may hold anything.
pub fn printable(text: &str) -> String {
    let escape = |c: char| {
        if c.is_control() && c != '\n' { c.escape_default().to_string() } else { c.into() }
    };
    text.chars().map(escape).collect()
}
