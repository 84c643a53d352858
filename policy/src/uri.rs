//! The spellings of a resource's URI that decisions read. The backend always gets the URI as it was written.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use url::Url;

/// How many layers of percent-encoding are looked through. A URI with more is refused.
const MAX_LAYERS: usize = 4;

/// The normal form of RFC 3986, 6.2.2, or nothing for a URI that some backend could read as climbing a level.
///
/// `..` is refused, not resolved: backends resolve it in different ways, or not at all.
pub(crate) fn normalize(uri: &str) -> Option<Cow<'_, str>> {
    if could_climb(uri) {
        return None;
    }
    let uri = if uri.contains('%') { Cow::Owned(normalize_escapes(uri)) } else { Cow::Borrowed(uri) };
    let parts = Parts::of(&uri);
    let has_capitals = |text: &str| text.bytes().any(|byte| byte.is_ascii_uppercase());
    if !has_capitals(parts.scheme) && !has_capitals(parts.host) && !parts.path.split('/').any(|s| s == ".") {
        return Some(uri);
    }
    let mut segments: Vec<&str> = parts.path.split('/').filter(|segment| *segment != ".").collect();
    if parts.path.ends_with("/.") {
        segments.push("");
    }
    // The variables of a template keep their case.
    let lower = |piece: &str| match piece.split_once('{') {
        Some((text, variable)) => format!("{}{{{variable}", text.to_ascii_lowercase()),
        None => piece.to_ascii_lowercase(),
    };
    let host = normalize_escapes(&parts.host.split_inclusive('}').map(lower).collect::<String>());
    let path = segments.join("/");
    // Without the guard, a path that starts with `//` would be read as a host.
    let guard = if parts.user.is_empty() && path.starts_with("//") { "/." } else { "" };
    Some([&parts.scheme.to_ascii_lowercase(), parts.user, &host, guard, &path, parts.tail].concat().into())
}

/// What a backend may take a URI for, apart from its normal form. Denies match these spellings too.
pub(crate) fn other_readings(written: &str, normal: &str) -> Vec<String> {
    let mut readings = lenient(normal);
    let mut add = |reading: &str| {
        if reading != normal && !readings.iter().any(|known| known == reading) {
            readings.push(reading.to_owned());
        }
    };
    add(written);
    if let Some(parsed) = as_whatwg_url(written) {
        add(&parsed);
        if let Some(parsed) = normalize(&parsed) {
            add(&parsed);
            lenient(&parsed).iter().for_each(|spelling| add(spelling));
        }
    }
    readings
}

/// What a WHATWG URL parser makes of the URI, if that differs. Pydantic, browsers and Node.js parse in this way: they
/// supply missing slashes, and rewrite numeric and international hosts.
fn as_whatwg_url(uri: &str) -> Option<String> {
    let Parts { scheme, user, host, path, tail } = Parts::of(uri);
    let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/.-_~".contains(&byte));
    let is_name = |label: &str| label.starts_with(|c: char| c.is_ascii_alphabetic());
    let has_usual_host = if scheme == "file:" { host.is_empty() } else { host.split('.').all(is_name) };
    // Most URIs need no parsing: their normal form and its lenient spellings cover what the parser would give.
    if user == "//" && has_usual_host && tail.is_empty() && is_plain(host) && is_plain(path) && !path.is_empty() {
        return None;
    }
    Url::parse(uri).ok().map(String::from).filter(|parsed| parsed != uri)
}

/// What a lenient file server or router may take a normal URI for, where that differs.
fn lenient(uri: &str) -> Vec<String> {
    let Plain { stem, slash, query, fragment, .. } = Plain::of(uri);
    let mut spellings = Vec::new();
    for end in [["", "", ""], ["", &query, ""], [slash, "", ""], [slash, &query, ""], [slash, &query, &fragment]] {
        let spelling = [&stem, end[0], end[1], end[2]].concat();
        if spelling != uri && !spellings.contains(&spelling) {
            spellings.push(spelling);
        }
    }
    spellings
}

/// The patterns that match the [`other_readings`] of what a deny's pattern names.
pub(crate) fn lenient_patterns(pattern: &str) -> Vec<String> {
    let mut patterns = decoded_patterns(pattern);
    if let Some(parsed) = as_whatwg_url(pattern) {
        patterns.extend(decoded_patterns(&parsed));
    }
    patterns
}

/// The patterns that match the [`lenient`] spellings of what a pattern names. They keep whatever narrows it: a user,
/// a query, a fragment, and a final slash after a wildcard.
fn decoded_patterns(pattern: &str) -> Vec<String> {
    let Some(normal) = normalize(pattern) else { return Vec::new() };
    let Plain { stem, slash, query, fragment, has_user } = Plain::of(&normal);
    let mut patterns = vec![decode(pattern)];
    if !has_user {
        patterns.push([&stem, slash, &query, &fragment].concat());
        patterns.extend((!stem.contains('*')).then(|| stem + &query + &fragment));
    }
    patterns
}

/// An HTTP path with those escapes decoded that a segment may also hold plainly, if it has any.
pub(crate) fn with_plain_punctuation(path: &str) -> Option<String> {
    let decoded =
        |text: String, mark: char| text.replace(&format!("%{:02X}", mark as u8), mark.encode_utf8(&mut [0; 4]));
    path.contains('%').then(|| ":@!$&'()*+,=".chars().fold(path.to_owned(), decoded)).filter(|plain| plain != path)
}

/// The user, host and port, as a URL parser would read them.
pub(crate) fn authority(uri: &str) -> &str {
    let Parts { scheme, user, host, .. } = Parts::of(uri.split('\\').next().unwrap_or(uri));
    uri.get(scheme.len()..scheme.len() + user.len() + host.len()).unwrap_or_default()
}

/// The authority of a pattern, if a `*` stands for only a part of it.
pub(crate) fn authority_pattern(pattern: &str) -> Option<&str> {
    Some(authority(pattern).trim_end()).filter(|it| it.contains('*') && !it.contains("**") && *it != "//*")
}

/// A normal URI in decoded pieces.
struct Plain {
    /// With single forward slashes, and without a user, a default port or host, a host's final dot or a final slash.
    stem: String,
    /// The final slash, if there is one.
    slash: &'static str,
    query: String,
    fragment: String,
    has_user: bool,
}

impl Plain {
    fn of(uri: &str) -> Self {
        let unslashed = uri.replace('\\', "/");
        let Parts { scheme, user, host, path, tail } = Parts::of(&unslashed);
        let host = match scheme {
            "file:" if host == "localhost" => "",
            "http:" => host.strip_suffix(":80").unwrap_or(host),
            "https:" => host.strip_suffix(":443").unwrap_or(host),
            _ => host,
        };
        let host = if matches!(scheme, "http:" | "https:") { host.strip_suffix('.').unwrap_or(host) } else { host };
        let mut stem = [scheme, if user.is_empty() && scheme != "file:" { "" } else { "//" }, host].concat();
        let decoded = decode(path);
        let segments = decoded.split(['/', '\\']).filter(|segment| !matches!(*segment, "" | "."));
        for (index, segment) in segments.enumerate() {
            if index > 0 || decoded.starts_with(['/', '\\']) {
                stem.push('/');
            }
            stem.push_str(segment);
        }
        let (query, fragment) = tail.split_at(tail.find('#').unwrap_or(tail.len()));
        let slash = if decoded.ends_with(['/', '\\']) { "/" } else { "" };
        Self { stem, slash, query: decode(query), fragment: decode(fragment), has_user: user.contains('@') }
    }
}

/// The text under its layers of percent-encoding.
fn decode(text: &str) -> String {
    String::from_utf8_lossy(&peel(text).0).into_owned()
}

/// The decoded bytes, and whether every layer came off.
fn peel(text: &str) -> (Cow<'_, [u8]>, bool) {
    let mut bytes = Cow::Borrowed(text.as_bytes());
    for _ in 0..=MAX_LAYERS {
        match Cow::from(percent_decode(&bytes)) {
            Cow::Owned(decoded) => bytes = Cow::Owned(decoded),
            Cow::Borrowed(_) => return (bytes, true),
        }
    }
    (bytes, false)
}

fn could_climb(uri: &str) -> bool {
    // URL parsers drop tabs and line breaks anywhere, and spaces at the ends.
    if uri.contains(|c: char| c.is_ascii_control()) || uri.trim() != uri {
        return true;
    }
    let (bytes, complete) = peel(uri);
    // Overlong UTF-8 and `%u002e` are old spellings of a dot or a slash, and C strings end at a NUL.
    let disguised = |pair: &[u8]| matches!(pair, [0xc0 | 0xc1, _] | [0xe0 | 0xf0, 0x80]);
    if !complete
        || bytes.contains(&0)
        || bytes.windows(2).any(disguised)
        || bytes.windows(4).any(|text| text.eq_ignore_ascii_case(b"%u00"))
    {
        return true;
    }
    let separators = ['/', '\\', '?', '#', ';', ':', '=', '&', '\u{ff0f}', '\u{ff3c}'];
    String::from_utf8_lossy(&bytes).split(separators).any(|segment| {
        let visible = segment.chars().filter(|c| !c.is_whitespace() && !c.is_control());
        let mut dots = visible.map(|c| match c {
            '.' | '\u{2024}' | '\u{fe52}' | '\u{ff0e}' => Some(1),
            '\u{2025}' => Some(2),
            _ => None,
        });
        dots.try_fold(0_usize, |sum, count| Some(sum + count?)) == Some(2)
    })
}

/// Decodes unreserved characters and writes other escapes in upper case.
fn normalize_escapes(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut normal = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let escape = piece.split_at_checked(2).filter(|(hex, _)| hex.bytes().all(|digit| digit.is_ascii_hexdigit()));
        let (hex, rest) = escape.unwrap_or(("", piece));
        match u8::from_str_radix(hex, 16) {
            Ok(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => normal.push(char::from(byte)),
            Ok(_) => normal.extend(["%", &hex.to_ascii_uppercase()]),
            // A stray `%` is escaped, or it could form a new escape with the characters decoded after it.
            Err(_) => normal.push_str("%25"),
        }
        normal.push_str(rest);
    }
    normal
}

/// Five pieces that join to the URI again.
struct Parts<'a> {
    /// With its colon.
    scheme: &'a str,
    /// `//` and any user information.
    user: &'a str,
    host: &'a str,
    path: &'a str,
    /// The query and the fragment.
    tail: &'a str,
}

impl<'a> Parts<'a> {
    fn of(uri: &'a str) -> Self {
        let (head, tail) = uri.split_at(uri.find(['?', '#']).unwrap_or(uri.len()));
        let is_scheme = |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.*".contains(&byte));
        let scheme = head.split_once(':').filter(|(name, _)| is_scheme(name));
        let (scheme, rest) = head.split_at(scheme.map_or(0, |(name, _)| name.len() + 1));
        let authority = rest.strip_prefix("//").map_or(0, |after| 2 + after.find('/').unwrap_or(after.len()));
        let (authority, path) = rest.split_at(authority);
        let (user, host) = authority.split_at(authority.rfind(['@', '/']).map_or(0, |last| last + 1));
        Self { scheme, user, host, path, tail }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equivalent_spellings_have_one_normal_form() {
        for (written, normal) in [
            ("FILE:///pub/A.txt", "file:///pub/A.txt"),
            ("https://User@Example.COM/%7ex/%2f?Q=%41#F", "https://User@example.com/~x/%2F?Q=A#F"),
            ("file:///pub/./a/%2e/b/.", "file:///pub/a/b/"),
            ("demo://%41b/x", "demo://ab/x"),
            ("users://{userId}.A/profile", "users://{userId}.a/profile"),
            ("Data", "Data"),
            ("urn:ISBN:1", "urn:ISBN:1"),
            ("git://repo/a..b/.../100%", "git://repo/a..b/.../100%25"),
            ("file:///%%34%31", "file:///%2541"),
            ("db:/.//host/x", "db:/.//host/x"),
            ("file:///{path}/é%é", "file:///{path}/é%25é"),
        ] {
            assert_eq!(normalize(written).as_deref(), Some(normal));
        }
    }

    #[test]
    fn dot_segments_are_refused_however_they_are_written() {
        for tail in [
            "../x",
            "..",
            "%2e%2e/x",
            ".%2E/x",
            "..%2fx",
            "%252e%252e%252fx",
            "..\\x",
            "..%5cx",
            "..;a/x",
            ".\t./x",
            ".%09./x",
            "..%20/x",
            "..%00",
            "%c0%ae%c0%ae/x",
            "%u002e%u002e/x",
            "..?q",
            "a?path=../x",
            "．．/x",
            "%25252525252e./x",
            "%%32%65%%32%65/x",
        ] {
            assert_eq!(normalize(&format!("file:///pub/{tail}")), None, "{tail}");
        }
    }

    #[test]
    fn the_lenient_spelling_is_what_a_file_server_would_open() {
        for written in [
            "file:///pub//secret",
            "file:///pub%2Fsecret",
            "file:///pub\\secret",
            "file:///pub/secret/?x#y",
            "file://localhost/pub/secret",
            "file:/pub/secret",
        ] {
            assert_eq!(lenient(written)[0], "file:///pub/secret", "{written}");
        }
        assert_eq!(lenient("file:///pub/secret"), [""; 0]);
        assert_eq!(lenient("data"), [""; 0]);
    }
}
