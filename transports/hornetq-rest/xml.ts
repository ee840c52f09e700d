/** Escapes text for an XML element or a quoted attribute. */
export const xmlText = (text: string): string =>
  text.replace(/[^ -~]|[&<>"']/gu, (found) => `&#${found.codePointAt(0) ?? 0};`);
