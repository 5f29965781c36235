use super::*;

fn render(format: Format) -> String {
    let rows = [("=1+1", -1.26), ("a,\"b\"\n", f64::NAN)].map(|(name, value)| {
        fields! {
            "name" "Name": name,
            "mbit" "Mbit/s": (value, 1),
            "seed" "": 7_u64,
            "share" "Share": None::<u64>,
        }
    });
    super::render(rows, format).unwrap()
}

#[test]
fn a_table_is_aligned_and_leaves_out_idle_columns() {
    let expected = "Name    Mbit/s\n=1+1      -1.3\na,\"b\"        -\n";
    assert_eq!(render(Format::Table), expected);
}

#[test]
fn text_in_csv_is_never_a_formula() {
    let expected = "name,mbit,seed,share\n'=1+1,-1.26,7,\n\"a,\"\"b\"\"\n\",,7,\n";
    assert_eq!(render(Format::Csv), expected);
}

#[test]
fn json_keeps_text_and_numbers_as_they_are() {
    let rows: serde_json::Value = serde_json::from_str(&render(Format::Json)).unwrap();
    let first = serde_json::json!({"name": "=1+1", "mbit": -1.26, "seed": 7, "share": null});
    assert_eq!(rows[0], first);
    assert!(rows[1]["mbit"].is_null());
}
