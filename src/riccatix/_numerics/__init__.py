"""The mathematics, written against the array API standard. The backend is passed in as `lib`."""
