/** A minifier gives a class a name of up to three characters that is no word, or no name at all. */
export const looksMinified = (name: string): boolean => name.length <= 3 && !/^[A-Z](?:[a-z]{2}|[A-Z]{2})$/.test(name);

/**
 * Whether a build may have made `name` of the class name `original`. Even without minifying, a bundler adds a prefix or
 * a number to a name that two modules use.
 */
export function mayBeRenamed(name: string, original: string): boolean {
  if (looksMinified(original)) return false;
  return looksMinified(name) || name.replace(/^\w*_|\$?\d+$/g, '') === original;
}
