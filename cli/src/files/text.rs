//! Decodes a file's bytes, in any Unicode encoding and with any line ending.

use super::yaml::{Mark, ReadError};

/// Decodes UTF-8, UTF-16 or UTF-32, told apart as YAML 1.2 (5.2) says. Drops byte-order marks and unifies line ends.
pub fn decode(bytes: &[u8]) -> Result<String, ReadError> {
    let text = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        _ => match bytes.utf8_chunks().next() {
            Some(chunk) if !chunk.invalid().is_empty() => Err(chunk.valid().to_owned()),
            chunk => Ok(chunk.map(|chunk| chunk.valid().to_owned()).unwrap_or_default()),
        },
    };
    let text = text
        .map_err(|before| ReadError::new(Mark::after(&before), "this is not Unicode text; save the file as UTF-8"))?;
    // Concatenated files may each start with a byte-order mark.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
    let text = text.trim_start_matches('\u{feff}');
    // The YAML parser would take a NUL for the end of the file.
    match text.find(|c: char| c.is_ascii_control() && !matches!(c, '\n' | '\t' | '\x7f')) {
        Some(at) => {
            Err(ReadError::new(Mark::after(text.split_at(at).0), "there is a control character here; remove it"))
        }
        None => Ok(text.to_owned()),
    }
}

/// The text, or else the part of it before the first fault.
fn collect(characters: impl Iterator<Item = Option<char>>, leftover: &[u8]) -> Result<String, String> {
    let mut text = String::new();
    for character in characters {
        match character {
            Some(character) => text.push(character),
            None => return Err(text),
        }
    }
    if leftover.is_empty() { Ok(text) } else { Err(text) }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, leftover) = bytes.as_chunks();
    collect(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), leftover)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, String> {
    let (units, leftover) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), leftover)
}
