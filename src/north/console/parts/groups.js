// Sorting a device's tags into groups, and finding them.

/** @import { Tag } from "../api/types.js" */

/** A group with more tags than this is split by the next part of their names. */
const MAX_GROUP_SIZE = 40;
/** Fewer tags than this make no group of their own. */
const MIN_GROUP_SIZE = 3;

const TITLE_BY_KIND = { live: "Live values", setting: "Settings", command: "Commands" };

const natural = new Intl.Collator("en", { numeric: true });

/**
 * Tags without a group come first, by kind; then the groups that their names give, in natural order.
 * @param {Tag[]} tags
 * @returns {[title: string, tags: Tag[]][]}
 */
export function groupTags(tags) {
  const prefix = (/** @type {Tag} */ tag, /** @type {number} */ depth) =>
    tag.tag.split(".").slice(0, -1).slice(0, depth).join(".");
  const firsts = collect(tags, (tag) => prefix(tag, 1));
  const seconds = collect(tags, (tag) => prefix(tag, 2));
  const groups = collect(tags, (tag) => {
    const [first, second] = [prefix(tag, 1), prefix(tag, 2)];
    const size = firsts.get(first)?.length ?? 0;
    if (size > MAX_GROUP_SIZE && (seconds.get(second)?.length ?? 0) > 2 * MIN_GROUP_SIZE && first) return second;
    return first && size >= MIN_GROUP_SIZE && first !== tag.kind ? first : TITLE_BY_KIND[tag.kind];
  });
  const kindTitles = Object.values(TITLE_BY_KIND);
  const rank = (/** @type {string} */ title) =>
    kindTitles.includes(title) ? kindTitles.indexOf(title) : kindTitles.length;
  return [...groups].sort(([a], [b]) => rank(a) - rank(b) || natural.compare(a, b));
}

/**
 * @param {Tag[]} tags
 * @param {(tag: Tag) => string} keyOf
 */
function collect(tags, keyOf) {
  /** @type {Map<string, Tag[]>} */
  const groups = new Map();
  for (const tag of tags) {
    const key = keyOf(tag);
    if (!groups.get(key)?.push(tag)) groups.set(key, [tag]);
  }
  return groups;
}

/**
 * Whether a tag's name, label or description has every word of `search`. A `*` separates words, like a space.
 * @param {string} search
 * @returns {(tag: Tag) => boolean}
 */
export function matcher(search) {
  const wanted = search.toLowerCase().split(/[\s*]+/);
  return (tag) => {
    const text = `${tag.tag} ${tag.label ?? ""} ${tag.description ?? ""}`.toLowerCase();
    return wanted.every((word) => text.includes(word));
  };
}
