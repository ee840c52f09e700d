/** A double represents any 15 digits exactly, so only a longer number or a large exponent may be rounded. */
const MAY_ROUND = /\d[\d.]{15}|\d[eE][-+]?\d{3}/;
const TOKEN = /"|\\.|-?\d[\d.]*(?:[eE][-+]?\d+)?/g;

/** Returns `parsed`, the value of the JSON `text`, unless that has rounded a number. Such numbers become strings. */
export function parseExactly(text: string, parsed: unknown): unknown {
  if (!MAY_ROUND.test(text)) return parsed;
  const quoted = quoteLongNumbers(text);
  return quoted === text ? parsed : JSON.parse(quoted);
}

const digitsOf = (number: string) => number.replace(/e.*|\D/gi, '').replace(/^0+|(?<!0)0+$/g, '');

function quoteLongNumbers(text: string): string {
  let isInString = false;
  return text.replace(TOKEN, (token) => {
    if (token === '"') isInString = !isInString;
    else if (!isInString && digitsOf(token) !== digitsOf(String(Number(token)))) return `"${token}"`;
    return token;
  });
}
