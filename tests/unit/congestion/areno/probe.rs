#[test]
fn the_probe_curve_has_the_shape_that_the_paper_describes() {
    let curve = |level| super::curve(level, 10.0);
    assert!((curve(0.0) - 0.800054).abs() < 1e-6);
    assert!(curve(0.180) > 0.0 && curve(0.182) < 0.0);
    assert!((curve(0.391) + 0.101744).abs() < 1e-6);
    assert!(curve(1.0).abs() < 1e-12);
    let integral: f64 = (0..10_000)
        .map(|i| curve((f64::from(i) + 0.5) / 1e4) / 1e4)
        .sum();
    assert!(integral.abs() < 1e-6);
}
