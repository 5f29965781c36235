use longhaul::congestion::*;

#[test]
fn names_are_read_in_any_case() {
    assert_eq!("AReno".parse(), Ok(Algorithm::default()));
    let error = "vegas".parse::<Algorithm>().unwrap_err().to_string();
    assert!(
        error.contains("\"vegas\"") && error.contains("areno"),
        "{error}"
    );
}

#[test]
fn constants_are_validated() {
    let mut algorithm = Algorithm::default();
    for (key, value, hint) in [
        ("alpha", "0", "from 1 to 100"),
        ("alpha", "NaN", "from 1 to 100"),
        ("rate_scale", "10", "50Mbit"),
        ("alfa", "10", "alpha"),
    ] {
        let error = algorithm.set(key, value).unwrap_err().to_string();
        assert!(error.contains(hint), "{error}");
    }
    assert_eq!(algorithm, Algorithm::default());
    algorithm.set("alpha", "8").unwrap();
    assert_ne!(algorithm, Algorithm::default());
}
