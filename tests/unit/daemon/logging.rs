use super::*;

#[test]
fn a_pipe_that_nobody_reads_costs_lines_and_does_not_block() {
    let (_reader, writer) = io::pipe().unwrap();
    let outcome = TimeoutWriter(writer).write_all(&vec![b'x'; 4 << 20]);
    assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::TimedOut);
    assert!(dropped_lines() > 0);
}

#[test]
fn text_cannot_forge_a_line_or_drive_a_terminal() {
    let shown = printable("Zürich \"a\"\n\u{1b}[2J\u{9b}\u{202e}");
    assert_eq!(shown, r#"Zürich "a"\n\u{1b}[2J\u{9b}\u{202e}"#);
}
