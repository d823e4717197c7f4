"""When each row was recorded, and when its pond was stocked."""
