use longhaul::config::*;

#[test]
fn only_near_misses_are_guessed() {
    let known = ["interface", "limits", "max_flows"];
    assert_eq!(closest("Interfcae", &known), Some("interface"));
    assert_eq!(closest("max-flow", &known), Some("max_flows"));
    assert_eq!(closest("colour", &known), None);
}
