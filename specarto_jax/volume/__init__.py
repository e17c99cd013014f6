"""One model over x, y and height, for logs that were flown at several heights or whose readings fade together in time.

Everything is in metres and decibels. The arrays are few hundreds on a side and of any size, so it runs in NumPy.
"""
