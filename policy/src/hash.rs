//! The hash under which rules are indexed by their subjects and patterns.

/// FNV-1a without regard to ASCII case.
pub(crate) fn ignoring_case<'a>(seed: u8, bytes: impl IntoIterator<Item = &'a u8>) -> u64 {
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325 ^ (u64::from(seed) << 32), extend)
}

fn extend(hash: u64, byte: &u8) -> u64 {
    (hash ^ u64::from(byte.to_ascii_lowercase())).wrapping_mul(0x0100_0000_01b3)
}
