const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

// As `written` in columns.py, so that the panel and the tables agree.
function written(value, form) {
  if (value === null || value === undefined) return "";
  const size = Math.abs(value);
  const sign = value < 0 ? "\u2212" : value && form === "signed" ? "+" : "";
  if (form === "share") return value > 0 && value < 0.01 ? "<1%" : `${Math.floor(100 * value + 1e-9)}%`;
  if (size === 0) return "0";
  if (form === "plain") return sign + (size >= 1e3 ? Math.round(size).toLocaleString("en") : Number(size.toPrecision(4)));
  if (size < 1e-3) return sign + (size < 1e-4 ? size.toExponential(1) : size.toFixed(5));
  return sign + size.toFixed(form === "signed" ? 3 : Math.max(2 - Math.floor(Math.log10(size)), 0));
}
