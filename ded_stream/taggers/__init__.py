"""Time taggers' records to packets, for files and live rigs alike.

records or Swabian tags → `Tags` → timing → `Events` → packer (and raster) → packets
"""
