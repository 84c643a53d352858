//! Validating JSON (RFC 8259) without decoding it. Most of the time spent on a list is spent here.
//!
//! Each function takes an offset in the text, and returns the offset after what it has skipped.

pub enum Stop {
    At(usize),
    TooDeep,
}

/// Passes over a value that may hold `room` levels of nesting.
#[inline(always)]
pub fn value(text: &[u8], at: usize, room: usize) -> Result<usize, Stop> {
    match token(text, at) {
        (at, Some(b'"')) => string(text, at + 1).map(|(end, _)| end).map_err(Stop::At),
        (at, Some(b'{')) => object(text, at + 1, room),
        (at, Some(b'[')) => array(text, at + 1, room),
        (at, _) => scalar(text, at).map_err(Stop::At),
    }
}

fn object(text: &[u8], at: usize, room: usize) -> Result<usize, Stop> {
    sequence(text, at, room, b'}', |at, room| {
        let (end, _) = string(text, expect(text, at, b'"')?).map_err(Stop::At)?;
        value(text, expect(text, end, b':')?, room)
    })
}

fn array(text: &[u8], at: usize, room: usize) -> Result<usize, Stop> {
    sequence(text, at, room, b']', |at, room| value(text, at, room))
}

#[inline(always)]
fn sequence(
    text: &[u8],
    mut at: usize,
    room: usize,
    close: u8,
    each: impl Fn(usize, usize) -> Result<usize, Stop>,
) -> Result<usize, Stop> {
    let room = room.checked_sub(1).ok_or(Stop::TooDeep)?;
    if let Ok(end) = expect(text, at, close) {
        return Ok(end);
    }
    loop {
        match token(text, each(at, room)?) {
            (comma, Some(b',')) => at = comma + 1,
            (end, _) => return expect(text, end, close),
        }
    }
}

#[inline(always)]
fn expect(text: &[u8], at: usize, wanted: u8) -> Result<usize, Stop> {
    match token(text, at) {
        (at, Some(byte)) if byte == wanted => Ok(at + 1),
        (at, _) => Err(Stop::At(at)),
    }
}

/// The next byte that is not whitespace, and its own place.
#[inline(always)]
pub fn token(text: &[u8], mut at: usize) -> (usize, Option<u8>) {
    loop {
        match text.get(at) {
            Some(&byte) if byte > b' ' => return (at, Some(byte)),
            Some(b' ' | b'\n' | b'\r' | b'\t') => at += 1,
            other => return (at, other.copied()),
        }
    }
}

/// Passes over a string from after its opening quote. Also says whether it holds an escape.
#[inline(always)]
pub fn string(text: &[u8], mut at: usize) -> Result<(usize, bool), usize> {
    let mut escaped = false;
    loop {
        at = plain_run(text, at);
        if text.get(at) == Some(&b'"') {
            return Ok((at + 1, escaped));
        }
        (at, escaped) = (escape(text, at)?, true);
    }
}

/// Passes over bytes up to a quote, a backslash or a control character, eight at a time.
#[inline(always)]
fn plain_run(text: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::MAX / 255;
    let below = |word: u64, bound: u8| word.wrapping_sub(ONES * u64::from(bound)) & !word;
    while let Some(word) = text.get(at..at + 8).and_then(<[u8]>::as_array) {
        let word = u64::from_le_bytes(*word);
        // Flipping this bit keeps control characters below 0x20, and moves the quote to just above them.
        let found = (below(word ^ (ONES * 2), 0x21) | below(word ^ (ONES * u64::from(b'\\')), 1)) & (ONES << 7);
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    run(text, at, |byte| byte >= 0x20 && byte != b'"' && byte != b'\\')
}

fn escape(text: &[u8], at: usize) -> Result<usize, usize> {
    match text.get(at..) {
        Some([b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..]) => Ok(at + 2),
        Some([b'\\', b'u', a, b, c, d, ..]) if [a, b, c, d].iter().all(|digit| digit.is_ascii_hexdigit()) => Ok(at + 6),
        _ => Err(at),
    }
}

fn scalar(text: &[u8], at: usize) -> Result<usize, usize> {
    match text.get(at..) {
        Some([b't', b'r', b'u', b'e', ..] | [b'n', b'u', b'l', b'l', ..]) => Ok(at + 4),
        Some([b'f', b'a', b'l', b's', b'e', ..]) => Ok(at + 5),
        Some([b'-', ..]) => number(text, at + 1),
        _ => number(text, at),
    }
}

fn number(text: &[u8], at: usize) -> Result<usize, usize> {
    let digits = |at| Some(run(text, at, |byte| byte.is_ascii_digit())).filter(|end| *end > at).ok_or(at);
    let mut at = if text.get(at) == Some(&b'0') { at + 1 } else { digits(at)? };
    if text.get(at) == Some(&b'.') {
        at = digits(at + 1)?;
    }
    match text.get(at..) {
        Some([b'e' | b'E', b'+' | b'-', ..]) => digits(at + 2),
        Some([b'e' | b'E', ..]) => digits(at + 1),
        _ => Ok(at),
    }
}

fn run(text: &[u8], at: usize, fits: impl Fn(u8) -> bool) -> usize {
    at + text.iter().skip(at).take_while(|&&byte| fits(byte)).count()
}
