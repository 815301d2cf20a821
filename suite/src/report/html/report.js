const cases = [...document.querySelectorAll(".case")];
const boxes = [...document.querySelectorAll(".filter [type=checkbox]")];
const search = document.getElementById("search");
let texts;

function filter() {
  texts ??= cases.map((element) => element.textContent.toLowerCase());
  const wanted = boxes.filter((box) => box.checked).map((box) => box.value);
  const words = search.value.toLowerCase().split(/\s+/);
  cases.forEach((element, at) => {
    element.hidden = !wanted.includes(element.dataset.verdict) || !words.every((word) => texts[at].includes(word));
  });
}

[search, ...boxes].forEach((input) => input.addEventListener("input", filter));
