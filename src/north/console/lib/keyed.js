// A list whose elements are reused in updates, so that they keep their focus and selection.

/**
 * @template Item
 * @typedef {{ element: Element, show: (item: Item) => void }} Part
 */

/**
 * Returns the function that shows a new state of the list.
 * @template Item
 * @param {Element} parent
 * @param {(item: Item) => string} keyOf
 * @param {(item: Item) => Part<Item>} build
 * @returns {(items: Item[]) => void}
 */
export function keyedList(parent, keyOf, build) {
  /** @type {Map<string, Part<Item>>} */
  const parts = new Map();
  return (items) => {
    const wanted = new Map(items.map((item) => [keyOf(item), item]));
    for (const [key, part] of parts) {
      if (wanted.has(key)) continue;
      part.element.remove();
      parts.delete(key);
    }
    let place = parent.firstElementChild;
    for (const [key, item] of wanted) {
      const part = parts.get(key) ?? build(item);
      parts.set(key, part);
      part.show(item);
      if (part.element === place) place = place.nextElementSibling;
      else parent.insertBefore(part.element, place);
    }
  };
}
