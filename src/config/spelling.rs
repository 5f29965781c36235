//! Compares names however they are spelt, and suggests what a misspelt one stands for.

/// The one among `known` that `typed` is most likely a slip for.
pub fn closest<'a>(typed: &str, known: &[&'a str]) -> Option<&'a str> {
    let typed = fold(typed);
    known
        .iter()
        .map(|&name| (strsim::osa_distance(&typed, &fold(name)), name))
        .filter(|&(distance, name)| distance <= name.len().div_ceil(4))
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, name)| name)
}

/// The way out for somebody who typed a name that is not among `known`.
pub fn advice(typed: &str, known: &[&str]) -> String {
    match closest(typed, known) {
        Some(name) => format!("did you mean {name:?}?"),
        None => format!("choose from {}", known.join(", ")),
    }
}

/// The form in which names are compared: letter case, and `-` for `_`, make no difference.
pub fn fold(name: &str) -> String {
    name.trim().to_lowercase().replace('-', "_")
}
