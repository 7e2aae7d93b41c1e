// The chosen part of the picture: a rectangle between two corners, which may be one pixel.

import { clamp } from "./numbers.js";

export class Region {
  /** Corners are { row, column }, and are moved inside `shape`. */
  constructor(shape, anchor, corner = anchor) {
    const inside = ({ row, column }) => ({
      row: clamp(row, 0, shape[0] - 1),
      column: clamp(column, 0, shape[1] - 1),
    });
    this.shape = shape;
    this.anchor = inside(anchor);
    this.corner = inside(corner);
    this.top = Math.min(this.anchor.row, this.corner.row);
    this.left = Math.min(this.anchor.column, this.corner.column);
    this.rows = Math.abs(this.anchor.row - this.corner.row) + 1;
    this.columns = Math.abs(this.anchor.column - this.corner.column) + 1;
    this.isPixel = this.rows * this.columns === 1;
    this.middle = { row: this.top + (this.rows >> 1), column: this.left + (this.columns >> 1) };
    this.pixel = this.middle.row * shape[1] + this.middle.column;
  }

  static ofPixel(shape, pixel) {
    return new Region(shape, { row: Math.floor(pixel / shape[1]), column: pixel % shape[1] });
  }

  /** It stops at the picture's edge, and keeps its size. */
  moved(down, right) {
    const rows = clamp(down, -this.top, this.shape[0] - this.top - this.rows);
    const columns = clamp(right, -this.left, this.shape[1] - this.left - this.columns);
    const move = ({ row, column }) => ({ row: row + rows, column: column + columns });
    return new Region(this.shape, move(this.anchor), move(this.corner));
  }

  stretched(down, right) {
    const { row, column } = this.corner;
    return new Region(this.shape, this.anchor, { row: row + down, column: column + right });
  }

  /** Call `visit` with each pixel's number. */
  forEach(visit) {
    for (let row = this.top; row < this.top + this.rows; row++) {
      const first = row * this.shape[1] + this.left;
      for (let pixel = first; pixel < first + this.columns; pixel++) visit(pixel);
    }
  }

  get title() {
    const { top, left, rows, columns } = this;
    if (this.shape[0] * this.shape[1] === 1) return "The pixel";
    if (this.isPixel) return `Pixel at row ${top}, column ${left}`;
    return `Rows ${top}–${top + rows - 1}, columns ${left}–${left + columns - 1}`;
  }
}
