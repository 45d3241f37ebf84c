//! A small sample of a blob's content, by which blobs that resemble each other can be found.
//!
//! A rolling hash runs over the last 32 bytes, and the places where it has a rare form give the *features*. So two
//! blobs share about as much of their features as of their runs of 32 bytes, wherever those runs lie. A sketch is only
//! a hint: a gateway and a function that disagreed on it would merely find nothing in common.

/// One place in 2 to this power gives a feature.
const RARITY: u32 = 12;
/// Twice what the largest chunk usually has.
const MAX_FEATURES: usize = 1024;

/// A random number for each byte, from SplitMix64.
const GEAR: [u64; 256] = {
    let (mut table, mut index) = ([0; 256], 0);
    while index < table.len() {
        let mut mixed = (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        table[index] = mixed ^ (mixed >> 31);
        index += 1;
    }
    table
};

/// Distinct features, in ascending order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sketch(Vec<u32>);

impl Sketch {
    pub fn of(data: &[u8]) -> Self {
        let (mut hash, mut features) = (0_u64, Vec::new());
        for byte in data {
            hash = (hash << 2).wrapping_add(GEAR[usize::from(*byte)]);
            if hash.leading_zeros() >= RARITY {
                features.push((hash >> (32 - RARITY)) as u32);
            }
        }
        Self::new(features)
    }

    fn new(mut features: Vec<u32>) -> Self {
        features.sort_unstable();
        features.dedup();
        features.truncate(MAX_FEATURES);
        features.shrink_to_fit();
        Self(features)
    }

    pub fn features(&self) -> &[u32] {
        &self.0
    }

    /// Four little-endian bytes for each feature.
    pub fn encode(&self) -> Vec<u8> {
        self.0.iter().flat_map(|feature| feature.to_le_bytes()).collect()
    }

    pub fn decode(encoded: &[u8]) -> Self {
        Self::new(encoded.as_chunks().0.iter().take(MAX_FEATURES).copied().map(u32::from_le_bytes).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::MIB;
    use crate::testing::noise;

    #[test]
    fn blobs_share_as_much_of_their_features_as_of_their_content() {
        let (old, other) = (noise(1, MIB), noise(2, MIB));
        let sketch = Sketch::of(&old);
        let shared = |data: &[u8]| Sketch::of(data).0.iter().filter(|it| sketch.0.contains(it)).count();
        assert!((200..320).contains(&sketch.0.len()));
        assert_eq!(shared(&other), 0);
        assert!((90..170).contains(&shared(&[&other[..12_345], &old[MIB / 2..]].concat())));
        assert_eq!(Sketch::decode(&sketch.encode()), sketch);
    }
}
