//! The HTML report in Chromium, in a namespace where it can reach nothing.

use crate::common::IMSOS;
use crate::namespace::Namespace;

const MARKUP: &str = "</pre><img src=x onerror=document.title=1><script>document.title=1</script>";

/// Uses the page as a reader would, and writes down what is to be seen after each step.
const READER: &str = "<script>
const shown = (selector) => [...document.querySelectorAll(selector)].filter((element) => element.checkVisibility());
const seen = [shown('.case').map((element) => element.dataset.verdict).join('+'), shown('mark').map((mark) => mark.textContent).join('')];
seen.push(document.images.length, document.title.split(':')[0], shown('.rung pre').length);
document.querySelector('.rung summary').click();
seen.push(shown('.rung pre').length);
search.value = 'SPARE-digit';
search.dispatchEvent(new Event('input'));
seen.push(shown('.case').length);
document.querySelector('[value=fail]').click();
seen.push(shown('.case').length, document.body.textContent.includes('<img src=x'));
document.body.textContent = 'seen: ' + seen.join(' ');
</script>";

#[test]
#[ignore = "needs root and Chromium"]
fn the_report_filters_opens_messages_and_shows_markup_as_text() {
    let namespace = Namespace::new();
    let good =
        include_str!("../../../vectors/messages/invite.sip").replacen("\r\n", &format!("\r\nSubject: {MARKUP}\r\n"), 1);
    std::fs::write(namespace.path("good"), &good).unwrap();
    std::fs::write(namespace.path("bad"), good.replace("-000001-0", "-000001-7")).unwrap();
    assert_eq!(
        namespace.command(IMSOS).args(["check", "good", "bad", "--out", "."]).output().unwrap().status.code(),
        Some(1)
    );
    let page = std::fs::read_to_string(namespace.path("report.html")).unwrap();
    std::fs::write(namespace.path("read.html"), page + READER).unwrap();

    // As root, Chromium starts only without its sandbox.
    let options =
        ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--user-data-dir=profile"];
    let output = namespace.command("chromium").args(options).args(["--dump-dom", "read.html"]).output().unwrap();
    let dom = String::from_utf8_lossy(&output.stdout);
    let seen = dom.split("seen: ").nth(1).and_then(|rest| rest.split('<').next());
    assert_eq!(seen, Some("fail+pass 7 0 fail 1 0 1 0 true"), "{}", String::from_utf8_lossy(&output.stderr));
}
