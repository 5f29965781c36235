use super::*;

#[test]
fn every_unicode_form_gives_the_same_text() {
    for typed in ["a = 1\r\n# Zürich\r\n", "\u{feff}a = 1\r# Zürich\n"] {
        let utf16 = |order: fn(u16) -> [u8; 2]| typed.encode_utf16().flat_map(order).collect();
        let forms: [Vec<u8>; 3] = [
            typed.into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ];
        for bytes in forms {
            assert_eq!(decode(&bytes).unwrap(), "a = 1\n# Zürich\n");
        }
    }
}

#[test]
fn a_code_page_is_not_guessed() {
    let error = decode(b"a = 1\n# Z\xfcrich\n").unwrap_err().to_string();
    assert_eq!(error, "line 2 is not UTF-8 text; save the file as UTF-8");
}

#[test]
fn an_endless_file_is_refused() {
    assert!(matches!(
        read_text(Path::new("/dev/zero")),
        Err(FileError::TooLarge(_))
    ));
}
