use super::*;

#[test]
fn many_panics_make_one_line_that_tells_of_the_first() {
    let panics = PanicLog::intercept("faulty");
    let fail = || (0..1000).for_each(|n| drop(panic::catch_unwind(|| panic!("number {n}."))));
    let faulty = thread::Builder::new().name("faulty".into()).spawn(fail);
    faulty.unwrap().join().unwrap();
    assert!(panic::catch_unwind(|| panic!("another thread's")).is_err());

    let told = panics.0.lock().clone();
    let (first, count) = told.unwrap();
    assert!(first.contains("panics.rs") && first.ends_with("number 0."));
    assert_eq!(count, 1000);
    panics.log();
    assert!(panics.0.lock().is_none());
}
