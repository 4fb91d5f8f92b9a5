// Marking the boxes that hold more than they show.

const SCROLLING = ".drawn, #problem, #solution, aside";

function markOverflow(boxes) {
  // All are measured before any changes, so that thousands of formulas cost one layout.
  const hasMore = boxes.map((box) =>
    box.matches(".drawn")
      ? box.scrollWidth - box.clientWidth - box.scrollLeft > 2
      : box.scrollHeight - box.clientHeight - box.scrollTop > 2,
  );
  boxes.forEach((box, i) => {
    box.classList.toggle(box.matches(".drawn") ? "more-right" : "more-below", hasMore[i]);
  });
}

// A box's scroll events do not bubble.
addEventListener("scroll", ({ target }) => target.matches?.(SCROLLING) && markOverflow([target]), {
  capture: true,
});
