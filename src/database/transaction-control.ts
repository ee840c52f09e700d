// Recognises the statements that begin or end a transaction in a text of SQL.

export interface Statement {
  readonly text: string;
  readonly control: 'begin' | 'commit' | 'rollback' | 'prepare' | undefined;
  /** Whether it ends with AND CHAIN, which begins the next transaction. */
  readonly chains: boolean;
}

const KEYWORD = /\b(?:begin|start|commit|end|rollback|abort|prepare)\b/i;

/** A comment's start, a string with escapes, a string, a quoted name, a dollar-quoted string, a word, or a character. */
const TOKEN =
  /--.*|\/\*|[eE]'(?:[^'\\]+|\\[^]|'')*'?|'[^']*'?|"[^"]*"?|(\$(?:[\p{L}_][\p{L}\d_]*)?\$)[^]*?\1|[\p{L}_][\p{L}\d_$]*|\S/gu;

const CONTROLS = [
  ['begin', /^(?:begin|start transaction)\b/],
  ['commit', /^(?:commit|end)\b(?! prepared)/],
  ['rollback', /^(?:rollback|abort)\b(?!(?: work| transaction)? to\b| prepared)/],
  ['prepare', /^prepare transaction (?!as\b|\()/],
] as const;

/** The first words decide what a statement is. */
const LEADING_WORDS = 5;

/** The statements of `sql`, or undefined if none of them controls the transaction. */
export function controllingStatements(sql: string): Statement[] | undefined {
  if (!KEYWORD.test(sql)) return undefined;
  const statements = splitStatements(sql).map(({ text, words }) => {
    const start = words.join(' ');
    const [control] = CONTROLS.find(([, pattern]) => pattern.test(start)) ?? [];
    return { text, control, chains: start.endsWith(' and chain') };
  });
  return statements.some(({ control }) => control !== undefined) ? statements : undefined;
}

function splitStatements(sql: string): { readonly text: string; readonly words: readonly string[] }[] {
  const statements = [];
  let words: string[] = [];
  let start = 0;
  let previous = '';
  // A function's body between BEGIN ATOMIC and END has semicolons of its own, and so have a rule's parentheses.
  let bodyDepth = 0;
  let parentheses = 0;
  for (const { token, index } of tokensOf(sql)) {
    if (token === ';' && bodyDepth === 0 && parentheses === 0) {
      statements.push({ text: sql.slice(start, index), words });
      words = [];
      start = index + 1;
    } else if (words.length < LEADING_WORDS) words.push(token);
    if ((token === 'atomic' && previous === 'begin') || (token === 'case' && bodyDepth > 0)) bodyDepth++;
    if (token === 'end' && bodyDepth > 0) bodyDepth--;
    if (token === '(') parentheses++;
    if (token === ')') parentheses--;
    previous = token;
  }
  statements.push({ text: sql.slice(start), words });
  return statements.filter((statement) => statement.words.length > 0);
}

/** The tokens in lower case, without comments. */
function* tokensOf(sql: string): Generator<{ readonly token: string; readonly index: number }> {
  const pattern = new RegExp(TOKEN);
  for (let match = pattern.exec(sql); match !== null; match = pattern.exec(sql)) {
    const [token] = match;
    if (token === '/*') pattern.lastIndex = endOfComment(sql, match.index);
    else if (!token.startsWith('--')) yield { token: token.toLowerCase(), index: match.index };
  }
}

/** PostgreSQL's block comments nest. */
function endOfComment(sql: string, start: number): number {
  const marks = /\/\*|\*\//g;
  marks.lastIndex = start;
  let depth = 0;
  for (let match = marks.exec(sql); match !== null; match = marks.exec(sql)) {
    depth += match[0] === '/*' ? 1 : -1;
    if (depth === 0) return marks.lastIndex;
  }
  return sql.length;
}
