use super::*;

#[test]
fn yaml_errors_quote_their_line() {
    for (text, line) in [("a: 1\nb: c: d", "`b: c: d`"), ("a: 1\na: 2", "`a: 2`")] {
        let error = Syntax::Yaml.parse(text).unwrap_err();
        assert!(error.contains("line 2") && error.contains(line), "{error}");
    }
}

#[test]
fn aliases_work_until_they_would_swell() {
    let layers = |count: usize| {
        let layer = |n| format!("k{n}: &k{n} [{}]\n", format!("*k{},", n - 1).repeat(20));
        "k0: &k0 text\n".to_owned() + &(1..=count).map(layer).collect::<String>()
    };
    assert_eq!(Syntax::Yaml.parse(&layers(2)).unwrap().len(), 3);
    for text in [layers(10), "- ".repeat(100_000)] {
        let error = Syntax::Yaml.parse(&text).unwrap_err();
        assert!(error.ends_with("write the values out"));
    }
}
