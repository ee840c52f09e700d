// Draws the rates as an SVG bar chart.
const COLOURS = ['#0969da', '#8c959f', '#57606a'];
const WIDTH = 820;
const LABEL = 120;
const BAR = 270;
const ROW = 20;
const GAP = 34;
const MARGIN = 16;
const COLUMNS = [
  { step: 'send', title: 'Sent a second', left: MARGIN + LABEL },
  { step: 'consume', title: 'Consumed a second', left: MARGIN + LABEL + BAR + 70 },
];

const text = (x, y, content, style = '') => `<text x="${x}" y="${y}"${style}>${content}</text>`;
const BOLD = ' font-weight="bold"';

function bar({ rate, quartiles }, left, top, scale, colour) {
  const [low, high] = quartiles.map((value) => Math.round(left + value * scale));
  return [
    `<rect x="${left}" y="${top}" width="${Math.round(rate * scale)}" height="${ROW - 4}" fill="${colour}"/>`,
    `<path d="M${low} ${top + 8}H${high}" stroke="#1f2328" stroke-width="2"/>`,
    text(high + 6, top + 13, rate.toLocaleString('en-US', { maximumSignificantDigits: 3 })),
  ];
}

/** `groups` has a title and the results of jmskit and its baselines for each transport, which gets its own scale. */
export function chartOf(groups) {
  const shapes = COLUMNS.map(({ title, left }) => text(left, MARGIN + 10, title, BOLD));
  let top = MARGIN + 10;
  for (const { title, results } of groups) {
    top += GAP;
    shapes.push(text(MARGIN, top - 8, title, BOLD));
    for (const [index, result] of results.entries()) {
      shapes.push(text(MARGIN, top + 13, result.name));
      for (const { step, left } of COLUMNS) {
        const scale = BAR / Math.max(...results.map((each) => each[step].quartiles[1]));
        shapes.push(...bar(result[step], left, top, scale, COLOURS[index]));
      }
      top += ROW;
    }
  }
  const size = `width="${WIDTH}" height="${top + MARGIN}"`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13" fill="#1f2328">`,
    `<rect ${size} fill="#fff"/>`,
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
