//! Reads a settings file as text, within a size limit.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::units::Size;

const LARGEST: Size = Size::from_mib(4);

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("cannot be read: {0}; check the path and its permissions")]
    Unreadable(#[from] io::Error),
    #[error("is larger than {0}; check that this is the right file")]
    TooLarge(Size),
    #[error("line {line} is not {encoding} text; save the file as UTF-8")]
    Undecodable { line: usize, encoding: &'static str },
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. Every line comes back ending in `\n`.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    read_text_up_to(path, LARGEST)
}

pub fn read_text_up_to(path: &Path, largest: Size) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(largest.bytes() + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > largest.bytes() {
        return Err(FileError::TooLarge(largest));
    }
    decode(&bytes)
}

fn decode(bytes: &[u8]) -> Result<String, FileError> {
    let (text, encoding, malformed) = unmarked_encoding(bytes).decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let is_damage = |c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER);
    match text.lines().position(|line| line.contains(is_damage)) {
        Some(index) => Err(FileError::Undecodable {
            line: index + 1,
            encoding: encoding.name(),
        }),
        None => Ok(text),
    }
}

/// The encoding to assume without a byte-order mark. These files begin with an ASCII character.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=0x7f, 0, ..] => UTF_16LE,
        [0, 1..=0x7f, ..] => UTF_16BE,
        _ => UTF_8,
    }
}

#[cfg(test)]
#[path = "../../tests/unit/config/file.rs"]
mod tests;
