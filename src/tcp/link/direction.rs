//! The two ways across a shared link.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Outward,
    /// What it sends is window, which a server may use late or never. So only what has arrived and
    /// what was granted in the last round trip count as sent.
    Inward,
}
