"""Episodes as text and as pictures. Pillow and pygame are imported only when they are used."""
